// UTF-8. No function here reads past the end of its text, whatever the bytes.
#pragma once

#include "base.h"

struct Decoded {
  i32 code;
  i64 end;
};

// Invalid bytes give some code point.
INLINE Decoded decode(Span<const u8> text, i64 position) {
  const i32 lead = text[position];
  if (lead < 0xc0) return {lead & 0x7f, position + 1};
  const int length = 2 + (lead >= 0xe0) + (lead >= 0xf0);
  if (position + length > text.size) return {0, text.size};
  i32 code = lead & 0x7f >> length;
  for (int i = 1; i < length; ++i) code = code << 6 | (text[position + i] & 0x3f);
  return {min(code, 0x10ffff), position + length};
}

// For a character that is not ASCII. The code point is -1 unless its bytes have the shape of UTF-8.
INLINE Decoded decode_strictly(Span<const u8> text, i64 position) {
  const auto six_bits = [&](i64 offset) { return position + offset < text.size ? text[position + offset] ^ 0x80 : 64; };
  const i32 lead = text[position];
  const i32 second = six_bits(1);
  if (lead < 0xe0) return {lead >= 0xc2 && second < 64 ? (lead & 31) << 6 | second : -1, position + 2};
  const i32 third = six_bits(2);
  if (lead < 0xf0) {
    const i32 code = (lead & 15) << 12 | second << 6 | third;
    return {(second | third) < 64 && code >= 0x800 ? code : -1, position + 3};
  }
  const i32 fourth = six_bits(3);
  const i32 code = (lead & 15) << 18 | second << 12 | third << 6 | fourth;
  return {(second | third | fourth) < 64 && 0x10000 <= code && code <= 0x10ffff ? code : -1, position + 4};
}

// Returns the position after it.
INLINE i64 encode(i32 code, Span<u8> text, i64 position) {
  if (code < 0x80) {
    text[position] = code;
    return position + 1;
  }
  const int length = 2 + (code >= 0x800) + (code >= 0x10000);
  text[position] = 0xf00 >> length | code >> 6 * (length - 1);
  for (int i = 1; i < length; ++i) text[position + i] = 0x80 | (code >> 6 * (length - 1 - i) & 0x3f);
  return position + length;
}

INLINE bool is_surrogate(i32 code) { return 0xd800 <= code && code < 0xe000; }
