/* Which S picks are of SV, at many points. The numpy forms, with their reasons, are in
   edge/processing/location/split_timing.py. */

#include <math.h>
#include <stdint.h>

#define MIN_OFFSET_M 1e-3f /* keeps a direction finite for a point on a receiver */

/* The negative log odds of SV, and the traveltimes of the two guesses: the first wave, and the wave that the
   polarization suggests. All are (receivers, points), as are sh_s, delay_s, east_m and north_m; out holds the three.
   by_receiver (5, receivers): the motion's east and north components, the weight of its polarization, 1 if it is
   picked, and the order of its two picks. sums (2, points): the log odds that each guess takes on. */
void guess_shear_waves(int64_t points, int64_t receivers, double overlap_s, double later_misfit,
                       const float *by_receiver, const float *sh_s, const float *delay_s, const float *east_m,
                       const float *north_m, float *restrict out, float *restrict sums) {
    float overlap = overlap_s, later = later_misfit;
    float *restrict excess = out, *restrict first_s = out + receivers * points;
    float *restrict polarized_s = out + 2 * receivers * points;
    for (int64_t receiver = 0; receiver < receivers; receiver++) {
        const float *its = by_receiver + receiver;
        float east = its[0], north = its[receivers], weight = its[2 * receivers];
        float is_picked = its[3 * receivers], order = its[4 * receivers];
        int is_open = is_picked && !order;
        for (int64_t point = 0, i = receiver * points; point < points; point++, i++) {
            float offset_m = sqrtf(east_m[i] * east_m[i] + north_m[i] * north_m[i]) + MIN_OFFSET_M;
            float across = (north_m[i] * east - east_m[i] * north) / offset_m;
            float odds = weight * (2 * across * across - 1), delay = delay_s[i];
            odds = (odds * delay < 0) & (fabsf(delay) < overlap) ? 0 : odds;
            odds = (odds + (delay > 0 ? later : 0) - (delay < 0 ? later : 0)) * is_picked;
            float as_first = (is_open ? delay : order * delay) < 0, as_polarized = (is_open ? odds : order * delay) < 0;
            excess[i] = odds;
            first_s[i] = sh_s[i] + delay * as_first;
            polarized_s[i] = sh_s[i] + delay * as_polarized;
            sums[point] += odds * as_first;
            sums[points + point] += odds * as_polarized;
        }
    }
}

/* The mask is_sv and the traveltimes travel_s (receivers, points), and the misfit (points,) of the polarizations.
   by_receiver (3, receivers): the pick's time, `freedom` times its variance, and the order of the receiver's two picks.
   origin_s (points,); the other arrays are (receivers, points). */
void choose_shear_waves(int64_t points, int64_t receivers, double freedom, const float *by_receiver,
                        const float *origin_s, const float *sh_s, const float *delay_s, const float *excess,
                        uint8_t *restrict is_sv, float *restrict travel_s, float *restrict misfit) {
    float per_log = 2 / (freedom + 1);
    for (int64_t receiver = 0; receiver < receivers; receiver++) {
        float pick_s = by_receiver[receiver], scale = by_receiver[receivers + receiver];
        float order = by_receiver[2 * receivers + receiver];
        int is_open = !isinf(scale) && !order;
        for (int64_t point = 0, i = receiver * points; point < points; point++, i++) {
            float as_sh = pick_s - origin_s[point] - sh_s[i], as_sv = as_sh - delay_s[i];
            /* Student's t compares so without a logarithm. The series gives the exponential, in a loop that vectorises. */
            float x = excess[i] * per_log / 4, root = 1 + x * (1 + x * (0.5f + x * (1.0f / 6 + x / 24)));
            float odds = root * root * root * root;
            int fits_sv = (scale + as_sv * as_sv) * odds < scale + as_sh * as_sh;
            int chosen = is_open ? fits_sv : order * delay_s[i] < 0;
            is_sv[i] = chosen;
            travel_s[i] = sh_s[i] + (chosen ? delay_s[i] : 0);
            misfit[point] += (chosen ? excess[i] : 0) + (excess[i] < 0 ? -excess[i] : 0);
        }
    }
}
