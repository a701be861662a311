/* Loops along traces. The plain forms are in edge/numerics.py and edge/stages/conditioning/filters.py. */

#include <math.h>
#include <stdint.h>
#include <string.h>

/* The largest of values (rows, length) within `reach` samples of each. scratch (length + 2 reach,). */
void running_max(int64_t rows, int64_t length, int64_t reach, const float *values, float *scratch, float *largest) {
    int64_t width = 2 * reach + 1;
    for (int64_t row = 0; row < rows; row++) {
        for (int64_t i = 0; i < reach; i++) scratch[i] = scratch[reach + length + i] = -INFINITY;
        memcpy(scratch + reach, values + row * length, length * sizeof(float));
        for (int64_t covered = 1, shift; covered < width; covered += shift) {
            shift = covered < width - covered ? covered : width - covered;
            for (int64_t i = 0; i < length + width - covered - shift; i++) {
                scratch[i] = scratch[i] > scratch[i + shift] ? scratch[i] : scratch[i + shift];
            }
        }
        memcpy(largest + row * length, scratch, length * sizeof(float));
    }
}

/* Filters samples (channels, length) in place, in the transposed direct form II. sections (count, 6);
   states (channels, count, 2) are carried on. */
void filter_sections(int64_t channels, int64_t length, int64_t count, const double *sections, double *states,
                     double *restrict samples) {
    for (int64_t channel = 0; channel < channels; channel++) {
        double *trace = samples + channel * length;
        for (int64_t section = 0; section < count; section++) {
            const double *b = sections + 6 * section, *a = b + 3;
            double *state = states + 2 * (channel * count + section);
            double first = state[0], second = state[1];
            for (int64_t i = 0; i < length; i++) {
                double input = trace[i], output = b[0] * input + first;
                first = (b[1] * input + second) - a[1] * output;
                second = b[2] * input - a[2] * output;
                trace[i] = output;
            }
            state[0] = first;
            state[1] = second;
        }
    }
}
