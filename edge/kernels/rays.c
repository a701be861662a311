/* Traveltimes and ray directions from layered tables. The plain form is `LayeredTables` in edge/site/tables.py. */

#include <math.h>
#include <stdint.h>

#define LAST_CELL 1.001f /* nodes before the end: just inside the last cell */

/* A position among `nodes` nodes, kept inside their cells. What is no number goes to the first. */
static float within(float position, int64_t nodes) {
    float last = nodes - LAST_CELL;
    return position > 0 ? (position < last ? position : last) : 0;
}

static float between(float first, float second, float share) { return first + (second - first) * share; }

/* points_m (points, 3), places_m (receivers, 3), sheet (receivers,), static_s (2, receivers);
   the tables (sheets, depths, offsets, 2); out: time_s and rise (2, receivers, points), apart_m likewise for east
   and north. */
void layered_rays(int64_t points, int64_t receivers, int64_t depths, int64_t offsets, double top_m, double step_m,
                  const double *points_m, const double *places_m, const int64_t *sheet, const double *static_s,
                  const float *table_s, const int8_t *rise_127, float *time_s, float *rise, float *apart_m) {
    double per_step = 1 / step_m;
    for (int64_t receiver = 0; receiver < receivers; receiver++) {
        const double *place_m = places_m + 3 * receiver;
        for (int64_t point = 0; point < points; point++) {
            const double *point_m = points_m + 3 * point;
            float east_m = place_m[0] - point_m[0], north_m = place_m[1] - point_m[1];
            float across = within(sqrtf(east_m * east_m + north_m * north_m) * per_step, offsets);
            float down = within((point_m[2] - top_m) * per_step, depths);
            int64_t column = across, row = down;
            column -= column > offsets - 2; /* in a very long table, rounding may reach the last node */
            row -= row > depths - 2;
            int64_t corner = 2 * ((sheet[receiver] * depths + row) * offsets + column);

            for (int phase = 0; phase < 2; phase++) {
                const float *above = table_s + corner + phase, *below = above + 2 * offsets;
                float upper = between(above[0], above[2], across - column);
                float lower = between(below[0], below[2], across - column);
                int64_t out = (phase * receivers + receiver) * points + point;
                time_s[out] = between(upper, lower, down - row) + (float)static_s[phase * receivers + receiver];
                rise[out] = rise_127[corner + phase] * (1.0f / 127);
            }
            apart_m[receiver * points + point] = east_m;
            apart_m[(receivers + receiver) * points + point] = north_m;
        }
    }
}
