// Sorting, searching and picking along rows.
#include "core/args.h"
#include "core/threads.h"

namespace longspan {
namespace {

// 32 bits that compare, unsigned, as the value does. Zeros of either sign are equal.
std::uint32_t ordered(std::int32_t value) { return static_cast<std::uint32_t>(value) ^ 0x80000000u; }
std::uint32_t ordered(float value) {
  std::uint32_t bits;
  std::memcpy(&bits, &value, sizeof bits);
  return bits >> 31 ? 0u - bits : bits | 0x80000000u;
}

// Sorts by the high 32 bits, keeping the order of ties. A byte in which all the keys agree costs no pass.
void radix_sort(std::vector<std::uint64_t>& items) {
  std::uint64_t differing = 0;
  for (const std::uint64_t item : items) differing |= item ^ items[0];
  std::vector<std::uint64_t> other(items.size());
  for (int shift = 32; shift < 64; shift += 8) {
    if ((differing >> shift & 255) == 0) continue;
    std::size_t starts[257] = {};
    for (const std::uint64_t item : items) starts[(item >> shift & 255) + 1]++;
    for (int digit = 0; digit < 256; digit++) starts[digit + 1] += starts[digit];
    for (const std::uint64_t item : items) other[starts[item >> shift & 255]++] = item;
    items.swap(other);
  }
}

// Where the least key first occurs. Finding its value first lets the compiler use vectors.
template <class Value>
std::int32_t first_least(const Value* x, Index n, std::uint32_t flip) {
  std::uint32_t least = ~0u;
  for (Index i = 0; i < n; i++) least = std::min(least, ordered(x[i]) ^ flip);
  std::int32_t at = 0;
  while ((ordered(x[at]) ^ flip) != least) at++;
  return at;
}

// Binary searches without branches, several side by side, so that each one's waits for memory overlap the others'.
constexpr Index kSearches = 8;
template <class Listed, class Value>
void search_together(const Listed* sorted, Index n, const Value* values, Index count, std::int32_t* out) {
  Value wanted[kSearches];
  Index first[kSearches] = {};
  for (Index i = 0; i < kSearches; i++) wanted[i] = values[std::min(i, count - 1)];
  for (Index left = n; left > 1; left -= left / 2) {
    const Index half = left / 2;
    for (Index i = 0; i < kSearches; i++) first[i] += half & -static_cast<Index>(sorted[first[i] + half - 1] < wanted[i]);
  }
  for (Index i = 0; i < count; i++) out[i] = static_cast<std::int32_t>(first[i] + (n > 0 && sorted[first[i]] < wanted[i]));
}

// Calls use(values) with the named array as whichever type it has.
template <class Use>
void with_values(const Args& args, const char* name, Shape shape, Use use) {
  args.flag("integers") ? use(args.ints(name, shape)) : use(args.floats(name, shape));
}

}  // namespace

LONGSPAN_KERNEL(sortIndices) {
  const Index rows = args.size("rows"), n = args.size("n"), kept = args.size("count");
  require(kept <= n, "more indices are asked for than there are values");
  std::int32_t* out = args.ints("out", {rows, kept});
  const std::uint32_t flip = args.flag("descending") ? ~0u : 0u;
  with_values(args, "x", {rows, n}, [&](const auto* x) {
    if (kept == 1) return parallel_rows(rows, n, [&](Index row) { out[row] = first_least(x + row * n, n, flip); });
    parallel_ranges(rows, 16 * n, [&](Index begin, Index end) {
      std::vector<std::uint64_t> items(static_cast<std::size_t>(n));
      for (Index row = begin; row < end; row++) {
        for (Index i = 0; i < n; i++) items[i] = std::uint64_t{ordered(x[row * n + i]) ^ flip} << 32 | static_cast<std::uint64_t>(i);
        if (kept >= 64 && 16 * kept >= n) {
          radix_sort(items);
        } else {
          std::nth_element(items.begin(), items.begin() + kept, items.end());
          std::sort(items.begin(), items.begin() + kept);
        }
        for (Index i = 0; i < kept; i++) out[row * kept + i] = static_cast<std::int32_t>(items[i] & 0xffffffffu);
      }
    });
  });
}

LONGSPAN_KERNEL(lowerBound) {
  const Index rows = args.size("rows"), n = args.size("n"), m = args.size("m");
  std::int32_t* out = args.ints("out", {rows, m});
  with_values(args, "sorted", {rows, n}, [&](const auto* sorted) {
    with_values(args, "values", {rows, m}, [&](const auto* values) {
      const Index groups = (m + kSearches - 1) / kSearches;
      parallel_rows(rows * groups, 16 * kSearches, [&](Index group) {
        const Index row = group / groups, i = group % groups * kSearches;
        search_together(sorted + row * n, n, values + row * m + i, std::min(kSearches, m - i), out + row * m + i);
      });
    });
  });
}

// out [rows, m] = x [rows, n] at ids [rows, m], or -1 where the id is -1.
LONGSPAN_KERNEL(takeIndices) {
  const Index rows = args.size("rows"), n = args.size("n"), m = args.size("m");
  const std::int32_t *x = args.ints("x", {rows, n}), *ids = args.indices("ids", {rows, m}, n);
  std::int32_t* out = args.ints("out", {rows, m});
  parallel_rows(rows, m, [&](Index row) {
    for (Index i = row * m; i < (row + 1) * m; i++) out[i] = ids[i] < 0 ? -1 : x[row * n + ids[i]];
  });
}

// ids [rows, m], each below n, as indices into all the rows laid end to end. -1 stays -1.
LONGSPAN_KERNEL(flatIndices) {
  const Index rows = args.size("rows"), n = args.size("n"), m = args.size("m");
  count({rows, n});
  const std::int32_t* ids = args.indices("ids", {rows, m}, n);
  std::int32_t* out = args.ints("out", {rows, m});
  parallel_rows(rows, m, [&](Index row) {
    for (Index i = row * m; i < (row + 1) * m; i++) out[i] = ids[i] < 0 ? -1 : static_cast<std::int32_t>(row * n + ids[i]);
  });
}

}  // namespace longspan
