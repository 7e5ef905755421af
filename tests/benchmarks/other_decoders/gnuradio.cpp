// GNU Radio's cc_decoder in tail-biting mode over a batch; rate 1/2 only.
// It takes offset binary (255 = sure 1), which the caller prepares outside the timing.
#include <gnuradio/fec/cc_decoder.h>

#include <cstdint>

extern "C" int decode(uint8_t* symbols, uint8_t* bits, int blocks, int length, int n,
                      const int* taps) {
  if (n != 2) return -1;
  auto decoder =
      gr::fec::code::cc_decoder::make(length, 7, 2, {taps[0], taps[1]}, 0, -1, CC_TAILBITING, false);
  for (long block = 0; block < blocks; ++block) {
    decoder->generic_work(symbols + block * n * length, bits + block * length);
  }
  return 0;
}
