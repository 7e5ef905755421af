// IT++'s exhaustive tail-biting decoder, or its zero-tail one, over a batch. Positive means bit 0.
#include <itpp/itcomm.h>

#include <cstdint>

// `taps[j]` has the newest input in its lowest bit; IT++ wants it on top.
extern "C" int decode(const int8_t* llrs, uint8_t* bits, int blocks, int length, int n,
                      const int* taps, int k, int zero_tail) {
  itpp::ivec generators = itpp::zeros_i(n);
  for (int j = 0; j < n; ++j) {
    for (int back = 0; back < k; ++back) generators(j) |= (taps[j] >> back & 1) << (k - 1 - back);
  }
  itpp::Convolutional_Code code;
  code.set_generator_polynomials(generators, k);
  const int values = n * (length + zero_tail * (k - 1));
  itpp::vec received(values);
  itpp::bvec decoded;
  for (long block = 0; block < blocks; ++block) {
    for (int i = 0; i < values; ++i) received(i) = llrs[block * values + i];
    if (zero_tail) {
      code.decode_tail(received, decoded);
    } else {
      code.decode_tailbite(received, decoded);
    }
    for (int i = 0; i < length; ++i) bits[block * length + i] = int(decoded(i));
  }
  return 0;
}
