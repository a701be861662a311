/* Loops along traces. The numpy forms are in edge/numerics.py, edge/processing/waveforms/ and
   edge/processing/detection/association/candidates.py. */

#include <math.h>
#include <stdint.h>
#include <string.h>

#define LANES 4 /* channels that are filtered side by side, since each must wait for its own last output */

static float larger(float one, float other) { return one > other ? one : other; }

static int64_t within(int64_t value, int64_t least, int64_t most) {
    return value < least ? least : value > most ? most : value;
}

/* Fills pieces (receivers, rows, length) from each receiver's start on in buffer (receivers, rows, held), with zeros
   outside it. A sample's size and the buffer's strides are in bytes. */
void cut(int64_t receivers, int64_t rows, int64_t held, int64_t length, int64_t size, int64_t receiver_stride,
         int64_t row_stride, const char *buffer, const int64_t *starts, char *restrict pieces) {
    for (int64_t receiver = 0; receiver < receivers; receiver++) {
        int64_t start = within(starts[receiver], -length, held);
        int64_t first = within(-start, 0, length), last = within(held - start, first, length); /* in the piece */
        for (int64_t row = 0; row < rows; row++, pieces += length * size) {
            const char *trace = buffer + receiver * receiver_stride + row * row_stride;
            memset(pieces, 0, first * size);
            memcpy(pieces + first * size, trace + (start + first) * size, (last - first) * size);
            memset(pieces + last * size, 0, (length - last) * size);
        }
    }
}

/* The largest of values (rows, length) within reach of every `step`th sample from `first` on. The rows take the
   reaches (count,) in turn. scratch (length + 2 reach,), for the longest. */
void running_max(int64_t rows, int64_t length, int64_t count, int64_t first, int64_t step, const int64_t *reaches,
                 const float *values, float *scratch, float *restrict largest) {
    for (int64_t row = 0; row < rows; row++) {
        int64_t reach = reaches[row % count], width = 2 * reach + 1, covered = 1;
        for (int64_t i = 0; i < reach; i++) scratch[i] = scratch[reach + length + i] = -INFINITY;
        memcpy(scratch + reach, values + row * length, length * sizeof(float));
        for (; 2 * covered < width; covered *= 2) { /* each round doubles the samples that a value stands for */
            for (int64_t i = 0; i < length + width - 2 * covered; i++) {
                scratch[i] = larger(scratch[i], scratch[i + covered]);
            }
        }
        for (int64_t i = first; i < length; i += step) *largest++ = larger(scratch[i], scratch[i + width - covered]);
    }
}

/* One section of coefficients b and a, in the transposed direct form II, on so many traces (lanes, length).
   Their states lie `state_stride` apart. */
static inline void filter_lanes(int lanes, int64_t length, const double *b, const double *a, double *states,
                                int64_t state_stride, double *restrict traces) {
    double first[LANES], second[LANES];
    for (int lane = 0; lane < lanes; lane++) {
        first[lane] = states[lane * state_stride];
        second[lane] = states[lane * state_stride + 1];
    }
    for (int64_t i = 0; i < length; i++) {
        for (int lane = 0; lane < lanes; lane++) {
            double input = traces[lane * length + i], output = b[0] * input + first[lane];
            first[lane] = (b[1] * input + second[lane]) - a[1] * output;
            second[lane] = b[2] * input - a[2] * output;
            traces[lane * length + i] = output;
        }
    }
    for (int lane = 0; lane < lanes; lane++) {
        states[lane * state_stride] = first[lane];
        states[lane * state_stride + 1] = second[lane];
    }
}

/* Filters samples (channels, length) in place. sections (count, 6); states (channels, count, 2) are carried on. */
void filter_sections(int64_t channels, int64_t length, int64_t count, const double *sections, double *states,
                     double *restrict samples) {
    for (int64_t channel = 0, lanes; channel < channels; channel += lanes) {
        lanes = channels - channel >= LANES ? LANES : 1;
        for (int64_t section = 0; section < count; section++) {
            const double *b = sections + 6 * section, *a = b + 3;
            double *state = states + 2 * (channel * count + section), *traces = samples + channel * length;
            if (lanes == LANES) { /* the compiler unrolls a fixed number */
                filter_lanes(LANES, length, b, a, state, 2 * count, traces);
            } else {
                filter_lanes(1, length, b, a, state, 2 * count, traces);
            }
        }
    }
}
