/* The misfits of many points. The numpy forms, with their reasons, are in edge/processing/location/misfit.py.

   A sum of logarithms is the logarithm of a product, so the terms are multiplied up, and logged now and then. */

#include <math.h>
#include <stdint.h>

#define RUN 128            /* points that are worked on together */
#define MAX_FACTORS 8      /* so many numbers of single precision cannot overflow a double */
#define MIN_OFFSET_M 1e-3f /* keeps a direction finite for a point on a receiver */

/* For each point of a run, a sum of logarithms. */
typedef struct {
    double product[RUN], sum[RUN];
    int factors;
} Logs;

static void start(Logs *logs, int run) {
    for (int i = 0; i < run; i++) {
        logs->product[i] = 1;
        logs->sum[i] = 0;
    }
    logs->factors = 0;
}

static void take_logs(Logs *logs, int run) {
    for (int i = 0; logs->factors && i < run; i++) {
        logs->sum[i] += log(logs->product[i]);
        logs->product[i] = 1;
    }
    logs->factors = 0;
}

static void add_logs(Logs *logs, const float *terms, int run) {
    for (int i = 0; i < run; i++) logs->product[i] *= terms[i];
    if (++logs->factors == MAX_FACTORS) take_logs(logs, run);
}

static int run_from(int64_t first, int64_t points) { return points - first < RUN ? points - first : RUN; }

/* One phase's origin time and misfit (points,), by iteratively reweighted least squares.
   pick_s and variance (receivers,), infinite where there is no pick; travel_s (receivers, points). */
void timing_misfit(int64_t points, int64_t receivers, int64_t reweightings, double freedom, const float *pick_s,
                   const float *variance, const float *travel_s, float *restrict origins_s, double *misfit) {
    for (int64_t first = 0; first < points; first += RUN) {
        int run = run_from(first, points);
        float *origin_s = origins_s + first;
        for (int64_t round = 0; round <= reweightings; round++) {
            float weighted_sum[RUN] = {0}, total_weight[RUN] = {0};
            for (int64_t receiver = 0; receiver < receivers; receiver++) {
                if (isinf(variance[receiver])) continue;
                const float *receiver_s = travel_s + receiver * points + first;
                float scale = freedom * variance[receiver];
                for (int i = 0; i < run; i++) {
                    float delay = pick_s[receiver] - receiver_s[i];
                    float residual = round ? delay - origin_s[i] : 0; /* the first round weighs by the errors alone */
                    float weight = 1 / (residual * residual + scale);
                    weighted_sum[i] += weight * delay;
                    total_weight[i] += weight;
                }
            }
            for (int i = 0; i < run; i++) origin_s[i] = weighted_sum[i] / total_weight[i];
        }

        Logs logs;
        start(&logs, run);
        for (int64_t receiver = 0; receiver < receivers; receiver++) {
            if (isinf(variance[receiver])) continue;
            const float *receiver_s = travel_s + receiver * points + first;
            float per_scale = 1 / (freedom * variance[receiver]), terms[RUN];
            for (int i = 0; i < run; i++) {
                float residual = pick_s[receiver] - receiver_s[i] - origin_s[i];
                terms[i] = 1 + residual * residual * per_scale;
            }
            add_logs(&logs, terms, run);
        }
        take_logs(&logs, run);
        for (int i = 0; i < run; i++) misfit[first + i] = (freedom + 1) / 2 * logs.sum[i];
    }
}

/* The rays from a run of points to one receiver, in map view. */
typedef struct {
    float east[RUN], north[RUN]; /* the sine and the cosine of their azimuth */
    float blur2[RUN];            /* the azimuth that a cell fills, squared */
} Azimuths;

static void find_azimuths(Azimuths *restrict to, const float *east_m, const float *north_m, float blur_m, int run) {
    for (int i = 0; i < run; i++) {
        float per_m = 1 / (sqrtf(east_m[i] * east_m[i] + north_m[i] * north_m[i]) + MIN_OFFSET_M);
        to->east[i] = east_m[i] * per_m;
        to->north[i] = north_m[i] * per_m;
        to->blur2[i] = blur_m * per_m * blur_m * per_m;
    }
}

static float sine_of(float cosine) {
    float square = 1 - cosine * cosine;
    return sqrtf(square > 0 ? square : 0);
}

/* The misfit (points,) of the directions of motion. axis (2, receivers, 3), of P and S; variance (3, receivers), of
   the transverse, dip and longitudinal residuals, infinite where there is no direction;
   cos_incidence (2, receivers, points); east_m and north_m (receivers, points). */
void polarization_misfit(int64_t points, int64_t receivers, double freedom, double blur_m, const float *axis,
                         const float *variance, const float *cos_incidence, const float *east_m, const float *north_m,
                         double *misfit) {
    float nu = freedom;
    for (int64_t first = 0; first < points; first += RUN) {
        int run = run_from(first, points);
        Logs azimuth_logs, normalization, dip_logs, s_logs;
        Logs *all[] = {&azimuth_logs, &normalization, &dip_logs, &s_logs};
        for (int part = 0; part < 4; part++) start(all[part], run);

        for (int64_t receiver = 0; receiver < receivers; receiver++) {
            int64_t at = receiver * points + first;
            Azimuths ray;
            find_azimuths(&ray, east_m + at, north_m + at, blur_m, run);

            float transverse_variance = variance[receiver], dip_variance = variance[receivers + receiver];
            if (!isinf(transverse_variance)) {
                const float *p = axis + 3 * receiver, *p_cosine = cos_incidence + at;
                float per_blur2 = (1 - p[2] * p[2]) / transverse_variance;
                float azimuth_terms[RUN], widening[RUN], dip_terms[RUN];
                for (int i = 0; i < run; i++) {
                    float transverse = ray.north[i] * p[0] - ray.east[i] * p[1];
                    float radial = ray.east[i] * p[0] + ray.north[i] * p[1];
                    float dip = radial * p_cosine[i] - p[2] * sine_of(p_cosine[i]);
                    widening[i] = 1 + (ray.blur2[i] < 1 ? ray.blur2[i] : 1) * per_blur2;
                    azimuth_terms[i] = 1 + transverse * transverse / (nu * transverse_variance * widening[i]);
                    dip_terms[i] = 1 + dip * dip / (nu * (ray.blur2[i] + dip_variance));
                }
                add_logs(&azimuth_logs, azimuth_terms, run);
                add_logs(&normalization, widening, run);
                add_logs(&dip_logs, dip_terms, run);
            }

            float longitudinal_variance = variance[2 * receivers + receiver];
            if (!isinf(longitudinal_variance)) {
                const float *s = axis + 3 * (receivers + receiver), *s_cosine = cos_incidence + receivers * points + at;
                float terms[RUN];
                for (int i = 0; i < run; i++) {
                    float radial = ray.east[i] * s[0] + ray.north[i] * s[1];
                    float longitudinal = radial * sine_of(s_cosine[i]) + s[2] * s_cosine[i];
                    terms[i] = 1 + longitudinal * longitudinal / (nu * (ray.blur2[i] + longitudinal_variance));
                }
                add_logs(&s_logs, terms, run);
            }
        }

        for (int part = 0; part < 4; part++) take_logs(all[part], run);
        for (int i = 0; i < run; i++) {
            double students = azimuth_logs.sum[i] + dip_logs.sum[i] / 2 + s_logs.sum[i];
            misfit[first + i] = (freedom + 1) / 2 * students + normalization.sum[i] / 2;
        }
    }
}
