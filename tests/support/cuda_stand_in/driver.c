// As much of libcuda.so.1 as is called without CuPy, for the rehearsal: see posing.py.

enum { kSuccess = 0, kNotInitialized = 3, kInvalidDevice = 101, kNotSupported = 801 };

static int is_initialized;

static int check(int device) {
  if (!is_initialized) return kNotInitialized;
  return device == 0 ? kSuccess : kInvalidDevice;
}

int cuInit(unsigned flags) {
  is_initialized = 1;
  return kSuccess;
}

int cuDeviceGetCount(int* count) {
  *count = 1;
  return check(0);
}

int cuDeviceGet(int* device, int number) {
  *device = number;
  return check(number);
}

int cuDevicePrimaryCtxRetain(void** context, int device) {
  *context = &is_initialized;
  return check(device);
}

// NVRTC asks any driver that it finds for a cache of compiled code.
int cuGetExportTable(const void** table, const void* id) { return kNotSupported; }
