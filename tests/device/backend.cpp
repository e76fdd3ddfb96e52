// A torch backend whose memory is the host's, and which refuses what CUDA refuses.
// Every operator that is not registered below is checked, and then run by the CPU's kernel.

#include <ATen/CPUGeneratorImpl.h>
#include <ATen/EmptyTensor.h>
#include <ATen/core/GeneratorForPrivateuseone.h>
#include <ATen/detail/PrivateUse1HooksInterface.h>
#include <ATen/native/CPUFallback.h>
#include <ATen/ops/_reshape_alias_native.h>
#include <ATen/ops/as_strided_native.h>
#include <ATen/ops/unfold_native.h>
#include <ATen/ops/view_as_complex_native.h>
#include <ATen/ops/view_as_real_native.h>
#include <ATen/ops/view_native.h>
#include <c10/core/CPUAllocator.h>
#include <c10/core/impl/DeviceGuardImplInterface.h>
#include <c10/core/impl/alloc_cpu.h>

#include <cstring>
#include <set>

// The copies that a program asks for, from and to the device. On CUDA each waits for its queue.
extern "C" {
long reads = 0, uploads = 0, entries_read = 0;
}

namespace {

using at::Tensor;
using c10::IntArrayRef;
using std::optional;

constexpr auto kType = c10::DeviceType::PrivateUse1;
const c10::Device kDevice(kType, 0);
const c10::DispatchKeySet kKeys(c10::DispatchKey::PrivateUse1);

// Copies that only bring a kernel's arguments to the CPU are not counted.
thread_local int kernels_running = 0;
struct RunningKernel {
  RunningKernel() { ++kernels_running; }
  ~RunningKernel() { --kernels_running; }
};

struct Allocator : c10::Allocator {
  c10::DataPtr allocate(size_t bytes) override {
    void* memory = c10::alloc_cpu(bytes);
    if (bytes) std::memset(memory, 0xff, bytes);  // NaN, to expose a read before the first write
    return {memory, memory, &c10::free_cpu, kDevice};
  }
  c10::DeleterFnPtr raw_deleter() const override { return &c10::free_cpu; }
  void copy_data(void* to, const void* from, size_t bytes) const override {
    std::memcpy(to, from, bytes);
  }
} allocator;

// One device with one stream, on which all work is done at once.
struct Guard : c10::impl::DeviceGuardImplInterface {
  c10::DeviceType type() const override { return kType; }
  c10::DeviceIndex deviceCount() const noexcept override { return 1; }
  void setDevice(c10::Device) const override {}
  void uncheckedSetDevice(c10::Device) const noexcept override {}
  c10::Device getDevice() const override { return kDevice; }
  c10::Device exchangeDevice(c10::Device) const override { return kDevice; }
  c10::Stream getStream(c10::Device) const noexcept override {
    return c10::Stream(c10::Stream::DEFAULT, kDevice);
  }
  c10::Stream getDefaultStream(c10::Device device) const override { return getStream(device); }
  c10::Stream exchangeStream(c10::Stream stream) const noexcept override { return stream; }
  void record(void**, const c10::Stream&, c10::DeviceIndex, c10::EventFlag) const override {}
  void block(void*, const c10::Stream&) const override {}
  bool queryEvent(void*) const override { return true; }
};

// As on CUDA, a seed gives other draws than it does on the host.
struct Generator : c10::GeneratorImpl {
  at::Generator host = at::detail::createCPUGenerator(1);

  Generator() : c10::GeneratorImpl(kDevice, kKeys) {}
  void set_current_seed(uint64_t seed) override { host.set_current_seed(~seed); }
  uint64_t current_seed() const override { return ~host.current_seed(); }
  uint64_t seed() override { return ~host.seed(); }
  void set_offset(uint64_t) override {}
  uint64_t get_offset() const override { return 0; }
  void set_state(const c10::TensorImpl& state) override {
    host.unsafeGetGeneratorImpl()->set_state(state);
  }
  c10::intrusive_ptr<c10::TensorImpl> get_state() const override {
    return host.unsafeGetGeneratorImpl()->get_state();
  }
  Generator* clone_impl() const override {
    auto twin = new Generator();
    twin->host = host.clone();
    return twin;
  }
};

struct Hooks : at::PrivateUse1HooksInterface {
  bool isBuilt() const { return true; }  // these two override only in a newer torch
  bool isAvailable() const { return true; }
  bool hasPrimaryContext(c10::DeviceIndex) const override { return true; }
  c10::Allocator* getPinnedMemoryAllocator() const override { return c10::GetCPUAllocator(); }
  at::Generator getNewGenerator(c10::DeviceIndex) const override {
    return at::make_generator<Generator>();
  }
  const at::Generator& getDefaultGenerator(c10::DeviceIndex) const override {
    static const auto generator = at::make_generator<Generator>();
    return generator;
  }
};

// Memory: making, sharing and copying it.

Tensor empty(IntArrayRef sizes, optional<at::ScalarType> dtype, optional<at::Layout>,
             optional<c10::Device>, optional<bool>, optional<at::MemoryFormat> format) {
  return at::detail::empty_generic(sizes, &allocator, kKeys, c10::dtype_or_default(dtype), format);
}

Tensor empty_strided(IntArrayRef sizes, IntArrayRef strides, optional<at::ScalarType> dtype,
                     optional<at::Layout>, optional<c10::Device>, optional<bool>) {
  return at::detail::empty_strided_generic(sizes, strides, &allocator, kKeys,
                                           c10::dtype_or_default(dtype));
}

const Tensor& resize(const Tensor& tensor, IntArrayRef sizes, optional<at::MemoryFormat>) {
  if (tensor.sizes() == sizes) return tensor;
  tensor.unsafeGetTensorImpl()->set_sizes_contiguous(sizes);
  const auto& storage = tensor.storage();
  const size_t needed = (tensor.storage_offset() + tensor.numel()) * tensor.itemsize();
  if (needed > storage.nbytes()) {
    auto larger = allocator.allocate(needed);
    if (storage.nbytes()) std::memcpy(larger.get(), storage.data(), storage.nbytes());
    storage.set_data_ptr_noswap(std::move(larger));
    storage.set_nbytes(needed);
  }
  return tensor;
}

Tensor& set_view(Tensor& tensor, c10::Storage storage, int64_t offset, IntArrayRef sizes,
                 IntArrayRef strides) {
  auto impl = tensor.unsafeGetTensorImpl();
  impl->set_storage_keep_dtype(std::move(storage));
  impl->set_storage_offset(offset);
  if (strides.data()) {
    impl->set_sizes_and_strides(sizes, strides);
  } else {
    impl->set_sizes_contiguous(sizes);
  }
  return tensor;
}

Tensor& set_storage(Tensor& tensor, c10::Storage storage) {
  const int64_t length = storage.nbytes() / tensor.itemsize();
  return set_view(tensor, storage, 0, {length}, {1});
}

Tensor& set_tensor(Tensor& tensor, const Tensor& other) {
  return set_view(tensor, other.storage(), other.storage_offset(), other.sizes(), other.strides());
}

// A tensor of the CPU in the same memory.
Tensor on_host(const Tensor& tensor) {
  if (tensor.is_cpu()) return tensor;
  c10::DataPtr memory(tensor.storage().mutable_data(), c10::Device(c10::kCPU));
  c10::Storage storage({}, tensor.storage().nbytes(), std::move(memory), nullptr, false);
  auto view = at::detail::make_tensor<c10::TensorImpl>(
      std::move(storage), c10::DispatchKeySet(c10::DispatchKey::CPU), tensor.dtype());
  view.unsafeGetTensorImpl()->set_sizes_and_strides(tensor.sizes(), tensor.strides(),
                                                    tensor.storage_offset());
  view._set_conj(tensor.is_conj());
  view._set_neg(tensor.is_neg());
  return view;
}

Tensor copy(const Tensor& from, const Tensor& to, bool non_blocking) {
  if (!kernels_running) {
    reads += to.is_cpu();
    entries_read += to.is_cpu() ? to.numel() : 0;
    uploads += from.is_cpu() && !non_blocking;
  }
  on_host(to).copy_(on_host(from));
  return to;
}

Tensor resize_and_copy(const Tensor& from, const Tensor& to) {
  return copy(from, to.resize_(from.sizes()), false);
}

at::Scalar item(const Tensor& tensor) {
  reads += !kernels_running;
  return on_host(tensor).item();
}

// All other operators.

void check_tensor(const c10::OperatorHandle& op, const c10::Argument& formal, const Tensor& given) {
  static const std::set<std::string> products = {"aten::mm", "aten::addmm", "aten::bmm",
                                                 "aten::addmv", "aten::dot"};
  static const std::set<std::string> taking_scalars = {
      "aten::fill_", "aten::masked_fill_", "aten::index_fill_", "aten::_index_put_impl_",
      "aten::where"};
  const auto& name = op.schema().name();
  TORCH_CHECK(!products.count(name) || !c10::isIntegralType(given.scalar_type(), true), name,
              " is not implemented for integers on CUDA");
  if (!given.is_cpu()) return;
  if (formal.name() == "indices" && (name == "aten::index" || name == "aten::_index_put_impl_")) {
    uploads += !kernels_running;
    return;
  }
  const bool written = formal.alias_info() && formal.alias_info()->isWrite();
  const bool may_be_scalar = op.hasTag(at::Tag::pointwise) || taking_scalars.count(name);
  TORCH_CHECK(may_be_scalar && given.dim() == 0 && !written,
              "Expected all tensors to be on the same device, but found the CPU too, in ", name);
}

void check_and_run(const c10::OperatorHandle& op, torch::jit::Stack* stack) {
  // Their results' sizes depend on values, which CUDA must read to allocate them.
  static const std::set<std::string> sized_by_values = {"aten::nonzero", "aten::masked_select",
                                                        "aten::_unique2", "aten::equal"};
  const auto& formals = op.schema().arguments();
  auto argument = stack->end() - formals.size();
  for (const auto& formal : formals) {
    c10::IValue& given = *argument++;
    if (given.isGenerator()) {
      auto generator = given.toGenerator();
      TORCH_CHECK(generator.device().type() == kType, "Expected the device's generator");
      given = static_cast<Generator*>(generator.unsafeGetGeneratorImpl())->host;
    }
    for (const auto& one : given.isList() ? given.toListRef() : c10::ArrayRef(given)) {
      if (one.isTensor() && one.toTensor().defined()) check_tensor(op, formal, one.toTensor());
    }
  }
  reads += !kernels_running && sized_by_values.count(op.schema().name());
  RunningKernel running;
  at::native::cpu_fallback(op, stack);
}

c10::impl::DeviceGuardImplRegistrar guard(kType, new Guard());
const bool registered = [] {
  c10::SetAllocator(kType, &allocator);
  at::RegisterPrivateUse1HooksInterface(new Hooks());
#if BEFORE_TORCH_2_7  // which does not ask the hooks for a generator
  at::_GeneratorRegister([](c10::DeviceIndex) { return at::make_generator<Generator>(); });
#endif
  return true;
}();

}  // namespace

TORCH_LIBRARY_IMPL(aten, PrivateUse1, library) {
  library.impl("empty.memory_format", empty);
  library.impl("empty_strided", empty_strided);
  library.impl("resize_", resize);
  library.impl("set_.source_Storage_storage_offset", set_view);
  library.impl("set_.source_Storage", set_storage);
  library.impl("set_.source_Tensor", set_tensor);
  library.impl("_copy_from", copy);
  library.impl("_copy_from_and_resize", resize_and_copy);
  library.impl("_local_scalar_dense", item);
  library.impl("as_strided", at::native::as_strided_tensorimpl);
  library.impl("view", at::native::view);
  library.impl("_reshape_alias", at::native::_reshape_alias);
  library.impl("unfold", at::native::unfold);
  library.impl("view_as_real", at::native::view_as_real);
  library.impl("view_as_complex", at::native::view_as_complex);
}

TORCH_LIBRARY_IMPL(_, PrivateUse1, library) {
  library.fallback(torch::CppFunction::makeFromBoxedFunction<&check_and_run>());
}
