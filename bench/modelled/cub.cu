// CUB's primitives behind a C interface. As in CUB, a call whose `scratch` is null only sets `bytes`.

#include <cstdint>
#include <cub/device/device_merge.cuh>
#include <cub/device/device_radix_sort.cuh>
#include <cub/device/device_reduce.cuh>
#include <cub/device/device_topk.cuh>
#include <cuda/execution>

extern "C" {

cudaError_t merge(void* scratch, size_t& bytes, int64_t* a, float* a_values, int n_a, int64_t* b, float* b_values,
                  int n_b, int64_t* keys, float* values) {
  return cub::DeviceMerge::MergePairs(scratch, bytes, a, a_values, n_a, b, b_values, n_b, keys, values);
}

cudaError_t merge_bytes(void* scratch, size_t& bytes, int8_t* a, int8_t* a_values, int n_a, int8_t* b,
                        int8_t* b_values, int n_b, int8_t* keys, int8_t* values) {
  return cub::DeviceMerge::MergePairs(scratch, bytes, a, a_values, n_a, b, b_values, n_b, keys, values);
}

cudaError_t sort_integers(void* scratch, size_t& bytes, int64_t* keys, int64_t* values, int n, int64_t* sorted_keys,
                          int64_t* sorted_values) {
  return cub::DeviceRadixSort::SortPairs(scratch, bytes, keys, sorted_keys, values, sorted_values, n);
}

cudaError_t sort_floats(void* scratch, size_t& bytes, float* keys, int64_t* values, int n, float* sorted_keys,
                        int64_t* sorted_values) {
  return cub::DeviceRadixSort::SortPairs(scratch, bytes, keys, sorted_keys, values, sorted_values, n);
}

cudaError_t reduce_by_key(void* scratch, size_t& bytes, int64_t* keys, float* values, int n, int64_t* unique_keys,
                          float* minima, int* n_runs) {
  return cub::DeviceReduce::ReduceByKey(scratch, bytes, keys, unique_keys, values, minima, n_runs, cuda::minimum<>{}, n);
}

// The k least keys with their values, in any order.
cudaError_t top_k(void* scratch, size_t& bytes, float* keys, int* values, int n, int k, float* least_keys,
                  int* least_values) {
  namespace execution = cuda::execution;
  auto any_order = execution::require(execution::determinism::not_guaranteed, execution::output_ordering::unsorted);
  return cub::DeviceTopK::MinPairs(scratch, bytes, keys, least_keys, values, least_values, n, k, any_order);
}
}
