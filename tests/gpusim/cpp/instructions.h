// The table from the name of each decoded instruction to its handler.
// OP defines an operation on each lane, ATOM an atomic one, and REDUX a reduction over a warp.
#pragma once

#include <map>

#include "arithmetic.h"
#include "memory.h"

static std::map<std::string, Handler> handlers;
// `a`, `b`, `c` are the lane's sources as T; `x`, `y`, `z`, `q` are the raw bits.
#define OP(name, R, expr)                                                                         \
  handlers[name] = [](Warp& w, const Ins& in, u32 m) {                                            \
    const u64 *X = w.src(in.s[0]), *Y = w.src(in.s[1]), *Z = w.src(in.s[2]), *Q = w.src(in.s[3]); \
    Lanes t;                                                                                      \
    for (int l = 0; l < 32; l++) {                                                                \
      [[maybe_unused]] u64 x = X[l], y = Y[l], z = Z[l], q = Q[l];                                \
      [[maybe_unused]] T a = get<T>(x), b = get<T>(y), c = get<T>(z);                             \
      t.v[l] = put<R>(expr);                                                                      \
    }                                                                                             \
    w.write(in.d[0], t.v, m);                                                                     \
  }
#define ATOM(name, expr)                                                           \
  handlers["atom." name + t] = [](Warp& w, const Ins& in, u32 m) {                 \
    atomic<T>(w, in, m, [](T a, T b, [[maybe_unused]] T c) -> T { return expr; }); \
  }
#define REDUX(name, expr)                                           \
  handlers["redux." name + t] = [](Warp& w, const Ins& in, u32 m) { \
    const u64 *X = w.src(in.s[0]), *members = w.src(in.s[1]);       \
    Lanes out;                                                      \
    EACH(l, m) {                                                    \
      u32 group = members[l] & m;                                   \
      if (l && m >> (l - 1) & 1 && members[l] == members[l - 1]) {  \
        out.v[l] = out.v[l - 1];                                    \
        continue;                                                   \
      }                                                             \
      T a = get<T>(X[__builtin_ctz(group)]);                        \
      EACH(j, group & (group - 1)) {                                \
        T b = get<T>(X[j]);                                         \
        a = expr;                                                   \
      }                                                             \
      out.v[l] = put(a);                                            \
    }                                                               \
    w.write(in.d[0], out.v, m);                                     \
  }

template <class T>
static void define_common(const std::string& t) {
  OP("setp.eq" + t, u8, a == b);
  OP("setp.ne" + t, u8, a < b || a > b);
  OP("setp.lt" + t, u8, a < b);
  OP("setp.le" + t, u8, a <= b);
  OP("setp.gt" + t, u8, a > b);
  OP("setp.ge" + t, u8, a >= b);
  OP("cvt.f32" + t, float, (float)a);
  OP("cvt.f64" + t, double, (double)a);
}

template <class T>
static void define_integer(const std::string& t) {
  using U = std::make_unsigned_t<T>;
  using W = std::conditional_t<sizeof(T) == 8, std::conditional_t<std::is_signed_v<T>, __int128, unsigned __int128>,
                               std::conditional_t<std::is_signed_v<T>, i64, u64>>;
  static constexpr u32 bits = sizeof(T) * 8;
  define_common<T>(t);
  OP("extend" + t, T, a);
  OP("add" + t, T, x + y);
  OP("sub" + t, T, x - y);
  OP("neg" + t, T, -x);
  OP("abs" + t, T, a < 0 ? -x : x);
  OP("mul.lo" + t, T, x * y);
  OP("mad.lo" + t, T, x * y + z);
  OP("mul.hi" + t, T, (W)a * b >> bits);
  OP("mad.hi" + t, T, ((W)a * b >> bits) + z);
  OP("mul.wide" + t, u64, (W)a * b);
  OP("mad.wide" + t, u64, (W)a * b + z);
  OP("div" + t, T, b == 0 ? (T)-1 : b < 0 && b == (T)-1 ? (T)-x : a / b);
  OP("rem" + t, T, b == 0 ? a : b < 0 && b == (T)-1 ? 0 : a % b);
  OP("min" + t, T, std::min(a, b));
  OP("max" + t, T, std::max(a, b));
  OP("and" + t, T, x & y);
  OP("or" + t, T, x | y);
  OP("xor" + t, T, x ^ y);
  OP("not" + t, T, ~x);
  OP("shl" + t, T, (u32)y >= bits ? 0 : x << (y & 63));
  OP("shr" + t, T, (u32)y >= bits ? (T)(a < 0 ? -1 : 0) : (T)(a >> (y & (bits - 1))));
  OP("bfe" + t, T, extract<T>(x, y & 255, z & 255));
  OP("bfi" + t, T, insert(x, y, z & 255, q & 255));
  OP("popc" + t, u32, __builtin_popcountll((U)a));
  OP("brev" + t, T, reverse(x, bits));
  OP("clz" + t, u32, a ? __builtin_clzll((U)a) - (64 - bits) : bits);
  OP("bfind" + t, u32, (U)(a < 0 ? ~a : a) ? 63 - __builtin_clzll((U)(a < 0 ? ~a : a)) : ~0u);
  ATOM("add", (U)a + (U)b);
  ATOM("min", std::min(a, b));
  ATOM("max", std::max(a, b));
  ATOM("and", a & b);
  ATOM("or", a | b);
  ATOM("xor", a ^ b);
  ATOM("exch", b);
  ATOM("inc", a >= b ? 0 : a + 1);
  ATOM("cas", a == b ? c : a);
  if constexpr (bits == 32) {
    REDUX("add", (U)a + (U)b);
    REDUX("min", std::min(a, b));
    REDUX("max", std::max(a, b));
    REDUX("and", a & b);
    REDUX("or", a | b);
    REDUX("xor", a ^ b);
  }
  handlers["ld" + t] = load<U>;
  handlers["st" + t] = store<U>;
}

template <class T>
static void define_float(const std::string& t) {
  define_common<T>(t);
  OP("add" + t, T, a + b);
  OP("sub" + t, T, a - b);
  OP("mul" + t, T, a * b);
  OP("div" + t, T, a / b);
  OP("fma" + t, T, std::fma(a, b, c));
  OP("neg" + t, T, -a);
  OP("abs" + t, T, std::fabs(a));
  OP("min" + t, T, smaller(a, b));
  OP("max" + t, T, -smaller(-a, -b));
  OP("min.NaN" + t, T, a != a || b != b ? NAN : smaller(a, b));
  OP("max.NaN" + t, T, a != a || b != b ? NAN : -smaller(-a, -b));
  OP("sqrt" + t, T, std::sqrt(a));
  OP("rsqrt" + t, T, 1 / std::sqrt(a));
  OP("rcp" + t, T, 1 / a);
  OP("ex2" + t, T, std::exp2(a));
  OP("lg2" + t, T, std::log2(a));
  OP("copysign" + t, T, std::copysign(b, a));
  OP("round" + t, T, rounded(a, in.aux));
  OP("sat" + t, T, a > 0 ? std::min<T>(a, 1) : 0);
  OP("setp.equ" + t, u8, !(a < b || a > b));
  OP("setp.neu" + t, u8, a != b);
  OP("setp.ltu" + t, u8, !(a >= b));
  OP("setp.leu" + t, u8, !(a > b));
  OP("setp.gtu" + t, u8, !(a <= b));
  OP("setp.geu" + t, u8, !(a < b));
  OP("setp.num" + t, u8, a == a && b == b);
  OP("setp.nan" + t, u8, a != a || b != b);
  OP("testp.infinite" + t, u8, std::isinf(a));
  OP("testp.finite" + t, u8, std::isfinite(a));
  OP("testp.notanumber" + t, u8, a != a);
  OP("testp.number" + t, u8, a == a);
  OP("cvt.s8" + t, i8, saturate<i8>(a));
  OP("cvt.u8" + t, u8, saturate<u8>(a));
  OP("cvt.s16" + t, i16, saturate<i16>(a));
  OP("cvt.u16" + t, u16, saturate<u16>(a));
  OP("cvt.s32" + t, i32, saturate<i32>(a));
  OP("cvt.u32" + t, u32, saturate<u32>(a));
  OP("cvt.s64" + t, i64, saturate<i64>(a));
  OP("cvt.u64" + t, u64, saturate<u64>(a));
  OP("cvt.f16" + t, f16, (f16)a);
  OP("cvt.bf16" + t, u16, to_bf16(a));
  ATOM("add", a + b);
}

static void define_all() {
  define_integer<i8>(".s8");
  define_integer<u8>(".u8");
  define_integer<i16>(".s16");
  define_integer<u16>(".u16");
  define_integer<i32>(".s32");
  define_integer<u32>(".u32");
  define_integer<i64>(".s64");
  define_integer<u64>(".u64");
  define_float<float>(".f32");
  define_float<double>(".f64");
  using T = u32;
  OP("mov", u64, x);
  OP("selp", u64, z & 1 ? x : y);
  OP("not.pred", u64, ~x & 1);
  OP("prmt.u32", u32, permute((u64)b << 32 | a, c));
  OP("lop3.u32", u32, lookup3(a, b, c, q));
  OP("shf.l.wrap.u32", u32, ((u64)b << 32 | a) << (c & 31) >> 32);
  OP("shf.r.wrap.u32", u32, ((u64)b << 32 | a) >> (c & 31));
  OP("shf.l.clamp.u32", u32, ((u64)b << 32 | a) << std::min(c, 32u) >> 32);
  OP("shf.r.clamp.u32", u32, ((u64)b << 32 | a) >> std::min(c, 32u));
  OP("cvt.f32.f16", float, (float)get<f16>(x));
  OP("cvt.f32.bf16", u32, a << 16);
  OP("activemask.u32", u32, w.mask);
  handlers["shfl.up.u32"] = shuffle<0>;
  handlers["shfl.down.u32"] = shuffle<1>;
  handlers["shfl.bfly.u32"] = shuffle<2>;
  handlers["shfl.idx.u32"] = shuffle<3>;
  handlers["vote.ballot.u32"] = vote<0>;
  handlers["vote.any.pred"] = vote<1>;
  handlers["vote.all.pred"] = vote<2>;
  handlers["ldmatrix"] = load_matrix;
  handlers["cp.async"] = copy_async;
  handlers["nop"] = [](Warp&, const Ins&, u32) {};
  handlers["fence"] = [](Warp& w, const Ins&, u32) {
    w.acquired = ++L->tick;
    L->releases[w.block->id].push_back({L->tick, w.block->epoch, w.id});
  };
  handlers["trap"] = [](Warp&, const Ins&, u32) { throw Fault{"device assertion failed"}; };
  handlers["unsupported"] = [](Warp&, const Ins&, u32) { throw Fault{"unsupported"}; };
}
