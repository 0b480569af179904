// Z-order codes, and the window of keys around each query's place on the curve.
#include <vector>

#include "core/args.h"
#include "core/threads.h"
#include "core/vector_math.h"

#if defined(_MSC_VER)
#include <intrin.h>
#endif

namespace longspan {
namespace {

using Word = std::uint64_t;

#if defined(_MSC_VER)
inline int lowest_bit(Word word) {
  unsigned long bit;
  return _BitScanForward64(&bit, word), static_cast<int>(bit);
}
inline int highest_bit(Word word) {
  unsigned long bit;
  return _BitScanReverse64(&bit, word), static_cast<int>(bit);
}
#else
inline int lowest_bit(Word word) { return __builtin_ctzll(word); }
inline int highest_bit(Word word) { return 63 - __builtin_clzll(word); }
#endif

// A set of places in the sorted list of all keys. Those of a prefix of the sequence, read in order, are that prefix's
// own sorted list, so merging a chunk costs one bit for each key. A second level of bits skips empty words.
class Places {
 public:
  explicit Places(Index size) : words_(size / 64 + 1), occupied_(size / 4096 + 1) {}

  void insert(Index place) {
    words_[place / 64] |= Word{1} << (place % 64);
    occupied_[place / 4096] |= Word{1} << (place / 64 % 64);
  }

  // Writes up to `most` members from `place` on, in rising order, and returns how many.
  Index from(Index place, Index most, std::int32_t* out) const {
    Index found = 0, at = place / 64;
    for (Word word = words_[at] & ~below(place % 64); found < most; word &= word - 1) {
      if (!word) {
        if ((at = next_word(at)) < 0) break;
        word = words_[at];
      }
      out[found++] = static_cast<std::int32_t>(at * 64 + lowest_bit(word));
    }
    return found;
  }

  // Writes up to `most` members before `place`, so that they end just before `end`, and returns how many.
  Index before(Index place, Index most, std::int32_t* end) const {
    Index found = 0, at = place / 64;
    for (Word word = words_[at] & below(place % 64); found < most;) {
      if (!word) {
        if ((at = previous_word(at)) < 0) break;
        word = words_[at];
      }
      const int bit = highest_bit(word);
      end[-++found] = static_cast<std::int32_t>(at * 64 + bit);
      word ^= Word{1} << bit;
    }
    return found;
  }

 private:
  static Word below(Index bit) { return (Word{1} << bit) - 1; }

  Index next_word(Index after) const {
    Index at = after / 64;
    Word word = occupied_[at] & (~below(after % 64) << 1);
    while (!word && ++at < static_cast<Index>(occupied_.size())) word = occupied_[at];
    return word ? at * 64 + lowest_bit(word) : -1;
  }

  Index previous_word(Index before) const {
    Index at = before / 64;
    Word word = occupied_[at] & below(before % 64);
    while (!word && --at >= 0) word = occupied_[at];
    return word ? at * 64 + highest_bit(word) : -1;
  }

  std::vector<Word> words_, occupied_;
};

// The inverse of a permutation.
std::vector<std::int32_t> invert(const std::int32_t* order, Index size) {
  std::vector<std::int32_t> places(size, -1);
  for (Index place = 0; place < size; place++) {
    const Index key = order[place];
    require(key >= 0 && key < size && places[key] < 0, "\"order\" must list each key once");
    places[key] = static_cast<std::int32_t>(place);
  }
  return places;
}

}  // namespace

LONGSPAN_KERNEL(zOrderCodes) {
  const Index rows = args.size("rows"), width = args.size("width"), dims = args.size("dims"), bits = args.size("bits");
  require(dims >= 1 && dims <= width && bits >= 1 && bits <= 10 && dims * bits <= 30, "a code must fit in 30 bits");
  const float* x = args.floats("x", {rows, width});
  std::int32_t* codes = args.ints("codes", {rows});
  const int cells = 1 << bits;
  std::int32_t spread[1024] = {};  // a cell's bits, moved `dims` apart
  for (int cell = 1; cell < cells; cell++) spread[cell] = (spread[cell >> 1] << dims) | (cell & 1);
  parallel_ranges(rows, 8 * dims, [&](Index begin, Index end) {
    along(end - begin, [&](Index offset, int lanes) {
      const Index row = begin + offset;
      std::fill_n(codes + row, lanes, 0);
      for (Index c = 0; c < dims; c++) {
        float column[kLanes] = {};
        for (int i = 0; i < lanes; i++) column[i] = x[(row + i) * width + c];
        // (tanh x + 1) / 2 = sigmoid(2x). In this order of operands NaN falls in cell 0.
        const Vec scaled = sigmoid(splat(2) * load(column)) * splat(static_cast<float>(cells));
        store(column, min(max(scaled, splat(0)), splat(static_cast<float>(cells - 1))));
        for (int i = 0; i < lanes; i++) codes[row + i] = codes[row + i] << 1 | spread[static_cast<int>(column[i])];
      }
    });
  });
}

LONGSPAN_KERNEL(zOrderWindows) {
  const Index batch = args.size("batch"), heads = args.size("heads"), key_heads = args.size("keyHeads");
  const Index queries = args.size("queries"), keys = args.size("keys"), wanted = args.size("neighbours");
  const Index first = args.size("first"), chunk = args.size("chunkSize");
  const bool causal = args.flag("causal");
  require(key_heads > 0 && heads % key_heads == 0, "the heads must be a multiple of the key heads");
  require(chunk > 0, "the chunk size must be at least 1");
  const std::int32_t* orders = args.ints("order", {batch, key_heads, keys});
  const std::int32_t* places = args.ints("places", {batch, heads, queries});
  const std::int32_t* lengths = args.ints("lengths", {batch});
  std::int32_t* indices = args.ints("indices", {batch, heads, queries, wanted});

  const Index rows = batch * heads;
  if (rows == 0) return;
  const Index pieces = ceil_div(piece_count(rows * queries, 4 * wanted), rows);
  parallel_for(rows * pieces, [&](Index task) {
    const Index row = task / pieces, piece = task % pieces, length = lengths[row / heads];
    const std::int32_t* order = orders + row / (heads / key_heads) * keys;
    std::vector<std::int32_t> place_of, around(2 * wanted);
    std::int32_t* middle = around.data() + wanted;
    Places listed(keys);
    Index merged = 0;
    for (Index i = queries * piece / pieces; i < queries * (piece + 1) / pieces; i++) {
      const Index position = first + i, place = places[row * queries + i];
      require(place >= 0 && place <= keys, "\"places\" must lie within the list");
      const Index visible = position >= length ? 0 : std::min(keys, causal ? position / chunk * chunk : length);
      const Index size = std::min(wanted, visible);
      std::int32_t* out = indices + (row * queries + i) * wanted;
      if (visible == keys) {
        std::copy_n(order + std::clamp<Index>(place - wanted / 2, 0, keys - size), size, out);
      } else if (size > 0) {
        if (place_of.empty()) place_of = invert(order, keys);
        for (; merged < visible; merged++) listed.insert(place_of[merged]);
        Index left = listed.before(place, wanted / 2, middle);
        const Index right = listed.from(place, size - left, middle);
        if (left + right < size) left = listed.before(place, size - right, middle);
        for (Index j = 0; j < size; j++) out[j] = order[middle[j - left]];
      }
      std::fill(out + size, out + wanted, -1);
    }
  });
}

}  // namespace longspan
