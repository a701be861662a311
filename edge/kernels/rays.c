/* Traveltimes and ray directions from layered tables. The numpy form is `LayeredTables` in edge/site/tables.py. */

#include <math.h>
#include <stdint.h>
#include <string.h>

#define RUN 64           /* points that are looked up together, so that their results are written in one piece */
#define LAST_CELL 1.001f /* nodes before the end: just inside the last cell */

/* The cells of a run of points, along one axis. */
typedef struct {
    int32_t node[RUN]; /* each cell's first */
    float share[RUN];  /* of the way to the next */
} Cells;

/* Of positions among so many nodes; the nearest cell for one that lies outside them. NaN gets the first. */
static void find_cells(Cells *restrict cells, const float *positions, int32_t nodes, int run) {
    float last = nodes - LAST_CELL;
    for (int i = 0; i < run; i++) {
        float position = positions[i] > 0 ? positions[i] : 0;
        position = position < last ? position : last;
        int32_t node = position;
        node = node < nodes - 2 ? node : nodes - 2; /* in a very long table, rounding may reach the last node */
        cells->node[i] = node;
        cells->share[i] = position - node;
    }
}

static float between(float first, float second, float share) { return first + (second - first) * share; }

/* points_m (points, 3), receivers_m (receivers, 3), level (receivers,), static_s (2, receivers);
   the tables (depths, offsets, levels, 2); out: time_s and cos_incidence (2, receivers, points), east_north_m
   likewise for east and north. */
void layered_rays(int64_t points, int64_t receivers, int64_t depths, int64_t offsets, int64_t levels, double top_m,
                  double step_m, const double *points_m, const double *receivers_m, const int64_t *level,
                  const double *static_s, const float *table_s, const int8_t *scaled_cosine, float *restrict time_s,
                  float *restrict cos_incidence, float *restrict east_north_m) {
    float per_step = 1 / step_m;
    int64_t beside = 2 * levels, below = offsets * beside, of_s = receivers * points;
    for (int64_t first = 0; first < points; first += RUN) {
        int run = points - first < RUN ? points - first : RUN;
        const double *point_m = points_m + 3 * first;
        Cells down, across;
        float positions[RUN], east_m[RUN], north_m[RUN];
        for (int i = 0; i < run; i++) positions[i] = (point_m[3 * i + 2] - top_m) / step_m;
        find_cells(&down, positions, depths, run);

        for (int64_t receiver = 0; receiver < receivers; receiver++) {
            const double *receiver_m = receivers_m + 3 * receiver;
            int is_under_the_last = receiver && receiver_m[0] == receiver_m[-3] && receiver_m[1] == receiver_m[-2];
            if (!is_under_the_last) {
                for (int i = 0; i < run; i++) {
                    east_m[i] = receiver_m[0] - point_m[3 * i];
                    north_m[i] = receiver_m[1] - point_m[3 * i + 1];
                    positions[i] = sqrtf(east_m[i] * east_m[i] + north_m[i] * north_m[i]) * per_step;
                }
                find_cells(&across, positions, offsets, run);
            }
            int64_t out = receiver * points + first;
            memcpy(east_north_m + out, east_m, run * sizeof(float));
            memcpy(east_north_m + out + of_s, north_m, run * sizeof(float));

            float statics_s[2] = {static_s[receiver], static_s[receivers + receiver]};
            for (int i = 0; i < run; i++) {
                int64_t corner = down.node[i] * below + across.node[i] * beside + 2 * level[receiver];
                for (int phase = 0; phase < 2; phase++) {
                    const float *node_s = table_s + corner + phase;
                    float upper = between(node_s[0], node_s[beside], across.share[i]);
                    float lower = between(node_s[below], node_s[below + beside], across.share[i]);
                    time_s[out + phase * of_s + i] = between(upper, lower, down.share[i]) + statics_s[phase];
                    cos_incidence[out + phase * of_s + i] = scaled_cosine[corner + phase] * (1.0f / 127);
                }
            }
        }
    }
}
