/* libosmocore's tail-biting decoder over a batch, in a tight loop. Positive means bit 0. */
#include <osmocom/core/conv.h>
#include <stdint.h>

/* `taps[j]` has the newest input in its lowest bit, as libosmocore's states do. */
int decode(const int8_t *llrs, uint8_t *bits, int blocks, int length, int n, const int *taps) {
  uint8_t next_output[64][2], next_state[64][2];
  for (int window = 0; window < 128; ++window) {
    int output = 0;
    for (int j = 0; j < n; ++j) output = output << 1 | __builtin_parity(window & taps[j]);
    next_output[window >> 1][window & 1] = output;
    next_state[window >> 1][window & 1] = window & 63;
  }
  const struct osmo_conv_code code = {.N = n, .K = 7, .len = length, .term = CONV_TERM_TAIL_BITING,
                                      .next_output = next_output, .next_state = next_state};
  for (long block = 0; block < blocks; ++block) {
    if (osmo_conv_decode(&code, llrs + block * n * length, bits + block * length) < 0) return -1;
  }
  return 0;
}
