// The C interface, which gpuoph/_backends/cpu/native.py calls. Every function is
//
//   i64 gpuoph_NAME(const Argument* arguments, i64 count)
//
// EXPORT makes one from an ordinary C++ function, and checks each argument against that function's parameter: its type,
// its dimensions, whether it may be written, and that offsets lie within their array. The function then REQUIREs what
// its arguments must have to do with each other. Past that, no loop needs a check.
#pragma once

#include "base.h"

// What a function returns, if not a count.
constexpr i64 DONE = 0;
constexpr i64 GAVE_UP = -1;  // the input is unusual or there is no room, and the caller has another way
constexpr i64 NO_MEMORY = -2;
constexpr i64 BAD_ARGUMENTS = -3;

#define REQUIRE(condition) \
  if (!(condition)) return BAD_ARGUMENTS

enum class Kind : u8 { NONE, INTEGER, REAL, INTEGERS, REALS, RECORDS };

struct Argument {
  union {
    void* data;
    u64 integer;
    double real;
  };
  i64 n_rows;
  i64 n_columns;  // -1 in one dimension
  u32 item_size;
  Kind kind;
  bool is_writable;
};
static_assert(sizeof(Argument) == 32);

template <typename T>
constexpr Kind KIND_OF = __is_class(T) ? Kind::RECORDS : Kind::INTEGERS;
template <>
inline constexpr Kind KIND_OF<double> = Kind::REALS;
template <>
inline constexpr Kind KIND_OF<float> = Kind::REALS;
template <typename T>
inline constexpr Kind KIND_OF<const T> = KIND_OF<T>;

template <typename T>
constexpr bool IS_WRITTEN = true;
template <typename T>
inline constexpr bool IS_WRITTEN<const T> = false;

// An array of numbers of any width, or None.
struct Numbers {
  void* data = nullptr;
  i64 size = 0;
  u32 item_size = 0;  // 0 for None
  bool is_real = false;
  bool is_writable = false;

  bool has_words() const { return !is_real && (item_size == 4 || item_size == 8); }

  template <typename T>
  Span<T> as() const {
    return {(T*)data, size};
  }

  // If it has_words(): calls a generic function with a span of the right type.
  template <typename Function>
  auto visit(Function function) const {
    return item_size == 4 ? function(as<const u32>()) : function(as<const u64>());
  }
};

// Row i is from offsets[i] to offsets[i + 1] of another array.
struct Offsets : Span<const i64> {
  i64 n_rows() const { return size - 1; }
  i64 n_items() const { return data[size - 1] - data[0]; }

  template <typename T>
  INLINE Span<T> row(Span<T> items, i64 number) const {
    return items.part((*this)[number], (*this)[number + 1]);
  }

  bool lie_within(i64 n_items) const {
    if (size < 1 || data[0] < 0 || data[size - 1] > n_items) return false;
    i64 n_falls = 0;
    for (i64 i = 1; i < size; ++i) n_falls += data[i] < data[i - 1];
    return !n_falls;
  }
};

class Arguments {
 public:
  Arguments(const Argument* first, i64 count) : next_(first), end_(first + count) {}

  // A struct takes several arguments, through a read() of its own.
  template <typename... Targets>
  void read(Targets&... targets) {
    (read_one(targets), ...);
  }
  void require(bool condition) { is_sound_ &= condition; }
  bool were_sound() const { return is_sound_ && next_ == end_; }

 private:
  Argument take() {
    require(next_ < end_);
    return is_sound_ ? *next_++ : Argument{};
  }

  Argument take(Kind kind) {
    const Argument argument = take();
    require(argument.kind == kind);
    return is_sound_ ? argument : Argument{};
  }

  template <typename T>
  Argument take_array(bool is_matrix) {
    const Argument array = take(KIND_OF<T>);
    require(array.item_size == sizeof(T) && (array.n_columns >= 0) == is_matrix);
    require(array.is_writable || !IS_WRITTEN<T>);
    return is_sound_ ? array : Argument{};
  }

  void read_one(i64& target) { target = (i64)take(Kind::INTEGER).integer; }
  void read_one(u64& target) { target = take(Kind::INTEGER).integer; }
  void read_one(bool& target) { target = take(Kind::INTEGER).integer; }
  void read_one(double& target) { target = take(Kind::REAL).real; }
  void read_one(Offsets& target) { read_one((Span<const i64>&)target); }

  void read_one(Numbers& target) {
    const Argument array = take();
    if (array.kind == Kind::NONE) return;
    require((array.kind == Kind::INTEGERS || array.kind == Kind::REALS) && array.n_columns < 0);
    require(is_power_of_two(array.item_size) && array.item_size <= 8);
    target = {array.data, array.n_rows, array.item_size, array.kind == Kind::REALS, array.is_writable};
  }

  template <typename T>
  void read_one(Span<T>& target) {
    const Argument array = take_array<T>(false);
    target = {(T*)array.data, array.n_rows};
  }

  template <typename T>
  void read_one(Matrix<T>& target) {
    const Argument array = take_array<T>(true);
    target = {(T*)array.data, array.n_rows, array.n_columns};
  }

  template <typename Group>
  void read_one(Group& target) {
    target.read(*this);
  }

  const Argument* next_;
  const Argument* end_;
  bool is_sound_ = true;
};

// Rows of ids of 32 or 64 bits.
struct Sets {
  Offsets offsets;
  Numbers ids;

  void read(Arguments& in) {
    in.read(offsets, ids);
    in.require(ids.has_words() && offsets.lie_within(ids.size));
  }
};

// Rows of bytes.
struct Strings {
  Offsets offsets;
  Span<const u8> data;

  INLINE Span<const u8> operator[](i64 row) const { return offsets.row(data, row); }
  i64 n_rows() const { return offsets.n_rows(); }

  void read(Arguments& in) {
    in.read(offsets, data);
    in.require(offsets.lie_within(data.size));
  }
};

template <typename T>
struct Stored {
  using Type = T;
};
template <typename T>
struct Stored<const T&> {
  using Type = T;
};

template <typename... Parameters>
i64 call_checked(i64 (*function)(Parameters...), Arguments in) {
  const auto read_and_call = [&](typename Stored<Parameters>::Type... values) {
    in.read(values...);
    return in.were_sound() ? function(values...) : BAD_ARGUMENTS;
  };
  return read_and_call(typename Stored<Parameters>::Type{}...);
}

#ifdef _WIN32
#define VISIBLE __declspec(dllexport)
#else
#define VISIBLE __attribute__((visibility("default")))
#endif

#define EXPORT(name)                                                           \
  extern "C" VISIBLE i64 gpuoph_##name(const Argument* arguments, i64 count) { \
    return call_checked(name, Arguments(arguments, count));                    \
  }
