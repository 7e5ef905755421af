// IT++'s exhaustive tail-biting decoder over a batch. Positive means bit 0.
#include <itpp/itcomm.h>

#include <cstdint>

// `taps[j]` has the newest input in its lowest bit; IT++ wants it on top.
extern "C" int decode(const int8_t* llrs, uint8_t* bits, int blocks, int length, int n,
                      const int* taps) {
  itpp::ivec generators = itpp::zeros_i(n);
  for (int j = 0; j < n; ++j) {
    for (int delay = 0; delay < 7; ++delay) generators(j) |= (taps[j] >> delay & 1) << (6 - delay);
  }
  itpp::Convolutional_Code code;
  code.set_generator_polynomials(generators, 7);
  itpp::vec received(n * length);
  itpp::bvec decoded;
  for (long block = 0; block < blocks; ++block) {
    for (int i = 0; i < n * length; ++i) received(i) = llrs[block * n * length + i];
    code.decode_tailbite(received, decoded);
    for (int i = 0; i < length; ++i) bits[block * length + i] = int(decoded(i));
  }
  return 0;
}
