/* A characteristic function summed along moveouts.
   The numpy forms are in edge/processing/detection/association/stacking.py. */

#include <stdint.h>

/* Adds to stack (nodes, count) the run of levels (traces, length) that begins at each of starts (traces, nodes).
   A run that does not lie within its trace adds nothing. */
void stack_runs(int64_t traces, int64_t length, int64_t nodes, int64_t count, const uint16_t *levels,
                const int32_t *starts, uint16_t *restrict stack) {
    for (int64_t node = 0; node < nodes; node++) {
        uint16_t *sums = stack + node * count;
        for (int64_t trace = 0; trace < traces; trace++) {
            int64_t start = starts[trace * nodes + node];
            if (start < 0 || start + count > length) continue;
            const uint16_t *run = levels + trace * length + start;
            for (int64_t i = 0; i < count; i++) sums[i] += run[i];
        }
    }
}

/* Adds to scores (shifts, points) the characteristic function (receivers, 2, length) on arrivals
   (waves, receivers, points), each moved by so many samples. The first wave is P, and the others are S. A P that comes
   no more than `min_s_minus_p` before the first S is left out. */
void stack_arrivals(int64_t waves, int64_t receivers, int64_t length, int64_t points, int64_t shifts,
                    double min_s_minus_p, const float *characteristic, const float *arrivals, const int64_t *moves,
                    float *restrict scores) {
    for (int wave = 0; wave < waves; wave++) {
        int phase = wave > 0;
        for (int64_t receiver = 0; receiver < receivers; receiver++) {
            const float *trace = characteristic + (2 * receiver + phase) * length;
            const float *p_at = arrivals + receiver * points, *s_at = p_at + receivers * points;
            for (int64_t point = 0; point < points; point++) {
                double at = p_at[wave * receivers * points + point];
                int is_left_out = !phase && s_at[point] - p_at[point] <= min_s_minus_p;
                if (is_left_out || !(at > -length && at < 2 * length)) continue;
                int64_t nearest = (int64_t)(at + length + 0.5) - length; /* the cast rounds towards zero */
                for (int64_t shift = 0; shift < shifts; shift++) {
                    int64_t sample = nearest + moves[shift];
                    if (sample >= 0 && sample < length) scores[shift * points + point] += trace[sample];
                }
            }
        }
    }
}
