/* Traveltimes and ray directions from layered tables. The numpy form is `LayeredTables` in edge/site/tables.py. */

#include <math.h>
#include <stdint.h>

#define LAST_CELL 1.001f /* nodes before the end: just inside the last cell */

typedef struct {
    int64_t node; /* the cell's first */
    float share;  /* of the way to the next */
} Cell;

/* Of a position among so many nodes, or the nearest cell if it lies outside them. NaN gets the first. */
static Cell cell_at(float position, int64_t nodes) {
    float last = nodes - LAST_CELL;
    position = position > 0 ? (position < last ? position : last) : 0;
    int64_t node = position;
    node = node < nodes - 2 ? node : nodes - 2; /* in a very long table, rounding may reach the last node */
    return (Cell){node, position - node};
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
    for (int64_t point = 0; point < points; point++) {
        const double *point_m = points_m + 3 * point;
        Cell down = cell_at((point_m[2] - top_m) / step_m, depths), across = {0, 0};
        float east_m = 0, north_m = 0;
        for (int64_t receiver = 0; receiver < receivers; receiver++) {
            const double *receiver_m = receivers_m + 3 * receiver;
            int is_under_the_last = receiver && receiver_m[0] == receiver_m[-3] && receiver_m[1] == receiver_m[-2];
            if (!is_under_the_last) {
                east_m = receiver_m[0] - point_m[0];
                north_m = receiver_m[1] - point_m[1];
                across = cell_at(sqrtf(east_m * east_m + north_m * north_m) * per_step, offsets);
            }
            int64_t corner = down.node * below + across.node * beside + 2 * level[receiver];
            int64_t out = receiver * points + point;
            east_north_m[out] = east_m;
            east_north_m[out + of_s] = north_m;

            for (int phase = 0; phase < 2; phase++) {
                const float *node_s = table_s + corner + phase;
                float upper = between(node_s[0], node_s[beside], across.share);
                float lower = between(node_s[below], node_s[below + beside], across.share);
                float receiver_static_s = static_s[phase * receivers + receiver];
                time_s[out + phase * of_s] = between(upper, lower, down.share) + receiver_static_s;
                cos_incidence[out + phase * of_s] = scaled_cosine[corner + phase] * (1.0f / 127);
            }
        }
    }
}
