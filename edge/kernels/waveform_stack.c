/* Waveforms summed along moveouts, with a moment tensor fitted to the sums.
   The numpy form is in edge/processing/detection/stack/scan.py. */

#include <stdint.h>

#define COMPONENTS 6
#define LANES 8
#define RUN 32 /* times that are worked on together, so that what neighbouring nodes read stays in the cache */
#define VECTORS (RUN / LANES)

typedef float lanes __attribute__((vector_size(4 * LANES), aligned(4), may_alias));

/* Writes each node's energy (nodes, count) at consecutive times. The count is a multiple of RUN. The traces lie end
   to end, and starts (nodes, patches, size) says where each node's first time lies in each.
   The projection (nodes, patches, 6) goes from the patches' sums to the patterns of a tensor. */
void stack_energy(int64_t nodes, int64_t patches, int64_t size, int64_t count, const float *traces,
                  const int32_t *starts, const float *projection, float *restrict energy) {
    lanes sums[patches][VECTORS];
    for (int64_t first = 0; first < count; first += RUN) {
        for (int64_t node = 0; node < nodes; node++) {
            const int32_t *start = starts + node * patches * size;
            for (int64_t patch = 0; patch < patches; patch++) {
                lanes sum[VECTORS] = {{0}};
                for (int64_t member = 0; member < size; member++) {
                    const lanes *run = (const lanes *)(traces + first + *start++);
                    for (int i = 0; i < VECTORS; i++) sum[i] += run[i];
                }
                for (int i = 0; i < VECTORS; i++) sums[patch][i] = sum[i];
            }

            lanes *total = (lanes *)(energy + node * count + first);
            for (int pair = 0; pair < VECTORS; pair += 2) { /* twelve sums fill the registers */
                lanes even[COMPONENTS] = {{0}}, odd[COMPONENTS] = {{0}};
                const float *weight = projection + node * patches * COMPONENTS;
                for (int64_t patch = 0; patch < patches; patch++, weight += COMPONENTS) {
                    for (int k = 0; k < COMPONENTS; k++) {
                        even[k] += weight[k] * sums[patch][pair];
                        odd[k] += weight[k] * sums[patch][pair + 1];
                    }
                }
                lanes of_even = {0}, of_odd = {0};
                for (int k = 0; k < COMPONENTS; k++) {
                    of_even += even[k] * even[k];
                    of_odd += odd[k] * odd[k];
                }
                total[pair] = of_even;
                total[pair + 1] = of_odd;
            }
        }
    }
}
