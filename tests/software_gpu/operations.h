/* The PTX instructions that take more than a C expression. It is compiled after machine.h. */
#define HELD(bits) (*(volatile u64 *)&(u64){bits}) /* not read before the rounding has changed */
#define F32(bits) ((union { u32 i; f32 f; }){.i = (bits)}.f)
#define F64(bits) ((union { u64 i; f64 f; }){.i = (bits)}.f)
#define BITS32(value) ((union { u32 i; f32 f; }){.f = (value)}.i)
#define BITS64(value) ((union { u64 i; f64 f; }){.f = (value)}.i)

static inline f32 flushed(f32 x) {
  return __builtin_fabsf(x) < 0x1p-126f ? __builtin_copysignf(0, x) : x;
}

static inline u64 ones(u32 n) { return n < 64 ? (1UL << n) - 1 : ~0UL; }

/* A real becomes the nearest integer that the type has. */
static inline u64 saturated(f64 x, int bits, int is_signed, u64 for_nan) {
  f64 top = __builtin_ldexp(1, bits - is_signed), bottom = is_signed ? -top : 0;
  if (x != x) return for_nan;
  if (x >= top) return ones(bits - is_signed);
  return x <= bottom ? (u64)(s64)bottom : x < 0 ? (u64)(s64)x : (u64)x;
}

static inline u32 funnel_shift(u64 low, u64 high, u32 n, int is_left, int wraps) {
  n = wraps ? n & 31 : n > 32 ? 32 : n;
  return is_left ? (high << 32 | low) << n >> 32 : (high << 32 | low) >> n;
}

static inline u64 reversed_bits(u64 x, int bits) {
  u64 result = 0;
  for (; bits--; x >>= 1) result = result << 1 | (x & 1);
  return result;
}

static inline u32 permuted_bytes(u64 low, u64 high, u32 selectors) {
  u32 result = 0;
  for (int k = 0; k < 4; k++, selectors >>= 4) {
    u8 byte = (high << 32 | low) >> 8 * (selectors & 7);
    result |= (u32)(u8)(selectors & 8 ? (s8)byte >> 7 : byte) << 8 * k;
  }
  return result;
}

static inline u64 bit_field(u64 x, u32 at, u32 n, int is_signed) {
  x = (is_signed ? (u64)((s64)x >> (at < 63 ? at : 63)) : at < 64 ? x >> at : 0) & ones(n);
  return is_signed && n && n < 64 && x >> (n - 1) ? x | ~ones(n) : x;
}

static inline u64 with_bit_field(u64 field, u64 x, u32 at, u32 n) {
  return at < 64 ? (x & ~(ones(n) << at)) | (field & ones(n)) << at : x;
}

static inline u32 by_truth_table(u32 a, u32 b, u32 c, u32 table) {
  u32 result = 0;
  for (int k = 0; k < 8; k++)
    if (table >> k & 1) result |= (k & 4 ? a : ~a) & (k & 2 ? b : ~b) & (k & 1 ? c : ~c);
  return result;
}

/* The thread that a shuffle reads from, or -1 if it has none. */
enum shuffle { SHUFFLE_up, SHUFFLE_down, SHUFFLE_bfly, SHUFFLE_idx };
static inline int shuffle_source(enum shuffle mode, u32 b, u32 c) {
  int lane = gpu_place.rank % 32, n = b & 31, segment = c >> 8 & 31;
  int limit = (lane & segment) | (c & 31 & ~segment);
  int source = mode == SHUFFLE_up     ? lane - n
               : mode == SHUFFLE_down ? lane + n
               : mode == SHUFFLE_bfly ? lane ^ n
                                      : (lane & segment) | (n & ~segment);
  return (mode == SHUFFLE_up ? source >= limit : source <= limit) ? gpu_place.rank - lane + source
                                                                  : -1;
}

static inline u32 ballot(u32 mask) {
  u32 result = 0;
  for (int k = 0; k < 32; k++) result |= (gpu_place.slots[gpu_place.rank / 32 * 32 + k] & 1) << k;
  return result & mask;
}
