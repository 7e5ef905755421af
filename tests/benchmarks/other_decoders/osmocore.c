/* libosmocore's decoder over a batch, in a tight loop. Positive means bit 0. */
#include <osmocom/core/conv.h>
#include <stdint.h>

/* `taps[j]` has the newest input in its lowest bit, as libosmocore's states do. */
int decode(const int8_t *llrs, uint8_t *bits, int blocks, int length, int n, const int *taps, int k,
           int zero_tail) {
  uint8_t next_output[64][2], next_state[64][2];
  for (int window = 0; window < 1 << k; ++window) {
    int output = 0;
    for (int j = 0; j < n; ++j) output = output << 1 | __builtin_parity(window & taps[j]);
    next_output[window >> 1][window & 1] = output;
    next_state[window >> 1][window & 1] = window & ((1 << (k - 1)) - 1);
  }
  const struct osmo_conv_code code = {.N = n, .K = k, .len = length,
                                      .term = zero_tail ? CONV_TERM_FLUSH : CONV_TERM_TAIL_BITING,
                                      .next_output = next_output, .next_state = next_state};
  const int values = n * (length + zero_tail * (k - 1));
  for (long block = 0; block < blocks; ++block) {
    if (osmo_conv_decode(&code, llrs + block * values, bits + block * length) < 0) return -1;
  }
  return 0;
}
