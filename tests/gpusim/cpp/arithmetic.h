// The bit tricks, roundings and warp collectives behind single PTX instructions.
#pragma once

#include <algorithm>
#include <cmath>
#include <limits>

#include "machine.h"

template <class T>
static u64 extract(u64 x, u32 pos, u32 len) {
  constexpr u32 bits = sizeof(T) * 8;
  if (!len) return 0;
  if (pos >= bits) return get<T>(x) < 0 ? ~0ull : 0;
  len = std::min(len, bits - pos);
  u64 top = x << (64 - pos - len);
  return std::is_signed_v<T> ? (u64)((i64)top >> (64 - len)) : top >> (64 - len);
}

static u64 insert(u64 field, u64 into, u32 pos, u32 len) {
  u64 m = pos > 63 ? 0 : (len > 63 ? ~0ull : (1ull << len) - 1) << pos;
  return (into & ~m) | (field << (pos & 63) & m);
}

static u32 permute(u64 bytes, u32 select) {
  u32 out = 0;
  for (int i = 0; i < 4; i++, select >>= 4) {
    u8 b = bytes >> 8 * (select & 7);
    out |= (u32)(select & 8 ? (b & 128 ? 255 : 0) : b) << 8 * i;
  }
  return out;
}

static u32 lookup3(u32 a, u32 b, u32 c, u32 table) {
  u32 out = 0;
  for (int i = 0; i < 8; i++)
    if (table >> i & 1) out |= (i & 4 ? a : ~a) & (i & 2 ? b : ~b) & (i & 1 ? c : ~c);
  return out;
}

static u64 reverse(u64 x, int bits) {
  u64 r = 0;
  for (int i = 0; i < bits; i++)
    r |= (x >> i & 1) << (bits - 1 - i);
  return r;
}

template <class T, class F>
static T saturate(F f) {
  using N = std::numeric_limits<T>;
  return f != f ? 0 : f <= (F)N::min() ? N::min() : f >= (F)N::max() ? N::max() : (T)f;
}

template <class T>
static T rounded(T a, int mode) {
  return mode == 0 ? std::nearbyint(a) : mode == 1 ? std::trunc(a) : mode == 2 ? std::floor(a) : std::ceil(a);
}

template <class T>
static T smaller(T a, T b) {
  return a != a ? b : b != b ? a : a == b ? (std::signbit(a) ? a : b) : std::min(a, b);
}

static u16 to_bf16(float f) {
  u32 x = put(f);
  return f != f ? 0x7fff : (x + 0x7fff + (x >> 16 & 1)) >> 16;
}

template <int mode>
static void shuffle(Warp& w, const Ins& in, u32 m) {  // up, down, bfly, idx
  const u64 *X = w.src(in.s[0]), *B = w.src(in.s[1]), *C = w.src(in.s[2]);
  Lanes out, ok;
  for (int l = 0; l < 32; l++) {
    int b = B[l] & 31, segment = C[l] >> 8 & 31, first = l & segment, last = first | (C[l] & 31 & ~segment);
    int j = mode == 0 ? l - b : mode == 1 ? l + b : mode == 2 ? l ^ b : first | (b & ~segment);
    ok.v[l] = mode == 0 ? j >= last : j <= last;
    out.v[l] = X[ok.v[l] ? j : l];
  }
  w.write(in.d[0], out.v, m);
  if (in.nd > 1) w.write(in.d[1], ok.v, m);
}

template <int mode>
static void vote(Warp& w, const Ins& in, u32 m) {  // ballot, any, all
  u32 yes = 0;
  Lanes out;
  EACH(l, m)
    yes |= (u32)(w.src(in.s[0])[l] & 1) << l;
  EACH(l, m) {
    u32 group = w.src(in.s[1])[l] & m, v = yes & group;
    out.v[l] = mode == 0 ? v : mode == 1 ? v != 0 : v == group;
  }
  w.write(in.d[0], out.v, m);
}
