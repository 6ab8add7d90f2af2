// A stand-in for CUDA's runtime, so that a library's own host code picks its kernels and grids for an A100.
// Memory is the host's, and launches go to the callbacks of library.py.

#include <cuda_runtime_api.h>

#include <cstring>
#include <map>

using OnLaunch = int (*)(const char* kernel, unsigned x, unsigned y, unsigned n_threads, size_t shared, void** args);
using OnOccupancy = int (*)(const char* kernel, int n_threads, size_t shared);
using OnTraffic = void (*)(size_t n_bytes);

static OnLaunch on_launch;
static OnOccupancy on_occupancy;
static OnTraffic on_traffic;
static std::map<const void*, const char*> kernel_names;
static std::map<int, int> attributes = {
    {cudaDevAttrMultiProcessorCount, 108},
    {cudaDevAttrMaxGridDimX, 2147483647},
    {cudaDevAttrComputeCapabilityMajor, 8},
    {cudaDevAttrMaxSharedMemoryPerBlock, 49152},
    {cudaDevAttrMaxSharedMemoryPerBlockOptin, 166912},
};

// What `<<<...>>>` has set for the next launch.
static struct {
  dim3 grid, block;
  size_t shared;
} configuration;

extern "C" {

void set_callbacks(OnLaunch launch, OnOccupancy occupancy, OnTraffic traffic) {
  on_launch = launch;
  on_occupancy = occupancy;
  on_traffic = traffic;
}

// The calls that nvcc generates.

void** __cudaRegisterFatBinary(void*) {
  static void* handle;
  return &handle;
}

void __cudaRegisterFatBinaryEnd(void**) {}
void __cudaUnregisterFatBinary(void**) {}
void __cudaRegisterVar(...) {}
void __cudaRegisterFunction(void**, const char* stub, char*, const char* name, ...) { kernel_names[stub] = name; }

unsigned __cudaPushCallConfiguration(dim3 grid, dim3 block, size_t shared, void*) {
  configuration = {grid, block, shared};
  return cudaSuccess;
}

int __cudaPopCallConfiguration(dim3* grid, dim3* block, size_t* shared, void*) {
  *grid = configuration.grid;
  *block = configuration.block;
  *shared = configuration.shared;
  return cudaSuccess;
}

int __cudaGetKernel(const void** kernel, const void* stub) {
  *kernel = stub;
  return cudaSuccess;
}

int __cudaLaunchKernel(const void* stub, dim3 grid, dim3 block, void** args, size_t shared, void*) {
  return on_launch(kernel_names[stub], grid.x, grid.y, block.x, shared, args);
}

// The part of the public interface that CUB uses.

cudaError_t cudaLaunchKernelExC(const cudaLaunchConfig_t* config, const void* stub, void** args) {
  return (cudaError_t)__cudaLaunchKernel(stub, config->gridDim, config->blockDim, args, config->dynamicSmemBytes, 0);
}

cudaError_t cudaDeviceGetAttribute(int* value, cudaDeviceAttr which, int) {
  *value = attributes[which];
  return cudaSuccess;
}

cudaError_t cudaFuncGetAttributes(cudaFuncAttributes* found, const void*) {
  *found = {};
  found->ptxVersion = found->binaryVersion = 80;
  return cudaSuccess;
}

cudaError_t cudaOccupancyMaxActiveBlocksPerMultiprocessorWithFlags(int* n_blocks, const void* stub, int n_threads,
                                                                   size_t shared, unsigned) {
  *n_blocks = on_occupancy(kernel_names[stub], n_threads, shared);
  return cudaSuccess;
}

cudaError_t cudaGetDevice(int* device) {
  *device = 0;
  return cudaSuccess;
}

cudaError_t cudaGetDeviceCount(int* n_devices) {
  *n_devices = 1;
  return cudaSuccess;
}

cudaError_t cudaSetDevice(int) { return cudaSuccess; }
cudaError_t cudaGetLastError() { return cudaSuccess; }
cudaError_t cudaPeekAtLastError() { return cudaSuccess; }

cudaError_t cudaMemsetAsync(void* target, int value, size_t n_bytes, cudaStream_t) {
  memset(target, value, n_bytes);
  on_traffic(n_bytes);
  return cudaSuccess;
}

cudaError_t cudaMemcpyAsync(void* target, const void* source, size_t n_bytes, cudaMemcpyKind, cudaStream_t) {
  memcpy(target, source, n_bytes);
  on_traffic(2 * n_bytes);
  return cudaSuccess;
}
}
