// Scores a range of items for a batch of users, and keeps only the best and the count of those that beat a target.
// src/kernels/definitions/ranking.ts has the meanings. Scores exist for one tile of items at a time.
#include "core/args.h"
#include "core/threads.h"
#include "core/tile.h"
#include "core/vector_math.h"

namespace longspan {
namespace {

constexpr Index kItemTile = 256;

// Lists of (index, value), each in ascending order of index. What a list holds is checked where it is used.
struct Lists {
  Lists(const Args& args, const std::string& name, Index count) : count(count) {
    size = args.length((name + "Indices").c_str());
    offsets = args.ints((name + "Offsets").c_str(), {count + 1});
    indices = args.ints((name + "Indices").c_str(), {size});
    values = args.floats((name + "Values").c_str(), {size});
  }

  struct Range {
    Index begin, end;
  };
  Range of(Index list) const {
    require(list >= 0 && list < count, "there is no such list");
    require(0 <= offsets[list] && offsets[list] <= offsets[list + 1] && offsets[list + 1] <= size, "a list lies outside its array");
    return {offsets[list], offsets[list + 1]};
  }

  Index count, size;
  const std::int32_t *offsets, *indices;
  const float* values;
};

// How far a sweep has got through a list that is added to a user's scores.
struct Cursor {
  const Lists* lists;
  Index at, end;
  float share;
};

struct Model {
  Index users, dim, items;
  const float *states, *vectors, *bias;
  Lists pairs, mix, own;

  std::vector<Cursor> cursors(Index user, Index first) const {
    std::vector<Cursor> all;
    const auto add = [&](const Lists& lists, Index list, float share) {
      const auto [begin, end] = lists.of(list);
      const Index at = std::lower_bound(lists.indices + begin, lists.indices + end, first) - lists.indices;
      if (at < end) all.push_back({&lists, at, end, share});
    };
    for (auto [i, end] = mix.of(user); i < end; i++) add(pairs, mix.indices[i], mix.values[i]);
    add(own, user, 1);
    return all;
  }

  // scores [count, kItemTile], without the lists. An item's score has the same bits wherever it lies in a tile.
  void score(Index user, Index count, Index first, Index n, const float* transposed, float* scores) const {
    multiply(count, n, dim, {states + user * dim, dim}, {transposed, kItemTile}, scores, kItemTile, {bias ? bias + first : nullptr, 0});
  }
};

void add_lists(std::vector<Cursor>& cursors, Index first, Index n, float* scores) {
  for (Cursor& cursor : cursors) {
    const std::int32_t* indices = cursor.lists->indices;
    const float *values = cursor.lists->values, share = cursor.share;
    Index at = cursor.at;
    for (; at < cursor.end && indices[at] < first + n; at++) {
      require(indices[at] >= first, "a list is out of order");
      scores[indices[at] - first] += share * values[at];
    }
    cursor.at = at;
  }
}

// The best k: by score, then by lowest index. Items must come in order.
struct Top {
  struct Entry {
    float score;
    std::int32_t item;
    bool operator<(const Entry& other) const { return score > other.score || (score == other.score && item < other.item); }
  };
  std::vector<Entry> entries;
  float floor = -kInfinity;
  Index at_least = 0;

  void trim(Index k) {
    if (static_cast<Index>(entries.size()) < k) return;
    std::nth_element(entries.begin(), entries.begin() + (k - 1), entries.end());
    entries.resize(k);
    floor = entries.back().score;
  }

  void add(const float* scores, Index first_item, Index n, float wanted, Index k) {
    Vec below = splat(0), peak = splat(-kInfinity);
    along(n, [&](Index i, int lanes) {
      const Vec score = lanes == kLanes ? load(scores + i) : select(first(lanes), load(scores + i, lanes), splat(NAN));
      below = below + select(score < splat(wanted), splat(1), splat(0));
      peak = max(score, peak);
    });
    at_least += n - static_cast<Index>(sum(below));
    if (!(largest(peak) > floor)) return;
    for (Index i = 0; i < n; i++) {
      if (!(scores[i] > floor)) continue;
      entries.push_back({scores[i], static_cast<std::int32_t>(first_item + i)});
      if (static_cast<Index>(entries.size()) >= 2 * k) trim(k);
    }
  }
};

void sweep(const Model& model, Index begin, Index end, const float* wanted, Index k, Top* tops) {
  constexpr Index kUsers = 12;
  const Scratch transposed(model.dim * kItemTile), scores(kUsers * kItemTile);
  std::vector<std::vector<Cursor>> cursors;
  for (Index user = 0; user < model.users; user++) cursors.push_back(model.cursors(user, begin));
  for (Index first = begin; first < end; first += kItemTile) {
    const Index n = std::min(kItemTile, end - first);
    transpose(n, model.dim, {model.vectors + first * model.dim, model.dim}, transposed, kItemTile);
    for (Index user = 0; user < model.users; user += kUsers) {
      const Index count = std::min(kUsers, model.users - user);
      model.score(user, count, first, n, transposed, scores);
      for (Index i = 0; i < count; i++) {
        add_lists(cursors[user + i], first, n, scores + i * kItemTile);
        tops[user + i].add(scores + i * kItemTile, first, n, wanted[user + i], k);
      }
    }
  }
}

Model model_of(const Args& args) {
  const Index users = args.size("users"), dim = args.size("dim"), items = args.size("items"), rows = args.size("rows");
  require(items <= rows && dim > 0, "each item needs a vector");
  return {users, dim, items, args.floats("states", {users, dim}), args.floats("vectors", {rows, dim}),
          args.optional_floats("bias", {items}), Lists(args, "pairs", args.size("pairRows")), Lists(args, "mix", users),
          Lists(args, "own", users)};
}

// Raises each user's `wanted` to the best score among their targets.
void score_targets(const Model& model, const Lists& targets, float* wanted) {
  parallel_rows(model.users, 64 * model.dim, [&](Index user) {
    const Scratch transposed(model.dim * kItemTile);
    for (auto [i, end] = targets.of(user); i < end; i++) {
      const Index item = targets.indices[i];
      require(item >= 0 && item < model.items, "a target is not an item");
      float score;
      transpose(1, model.dim, {model.vectors + item * model.dim, model.dim}, transposed, kItemTile);
      model.score(user, 1, item, 1, transposed, &score);
      std::vector<Cursor> cursors = model.cursors(user, item);
      add_lists(cursors, item, 1, &score);
      if (score > wanted[user] || std::isnan(score)) wanted[user] = score;
    }
  });
}

}  // namespace

LONGSPAN_KERNEL(rankItems) {
  const Model model = model_of(args);
  const Index users = model.users, start = args.size("start"), size = args.size("count"), k = args.size("k");
  require(start + size <= model.items && k > 0, "the range must lie among the items, and k be at least 1");
  float *wanted = args.floats("wanted", {users}), *best_scores = args.floats("bestScores", {users, k});
  std::int32_t *at_least = args.ints("atLeast", {users}), *best_items = args.ints("bestItems", {users, k});
  fill(wanted, users, -kInfinity);
  score_targets(model, Lists(args, "targets", users), wanted);

  const Index pieces = std::min<Index>(thread_count(), piece_count(ceil_div(size, kItemTile), kItemTile * model.dim * users));
  std::vector<Top> tops(static_cast<std::size_t>(pieces * users));
  parallel_for(pieces, [&](Index piece) {
    sweep(model, start + size * piece / pieces, start + size * (piece + 1) / pieces, wanted, k, tops.data() + piece * users);
  });
  for (Index user = 0; user < users; user++) {
    Top& top = tops[user];
    for (Index piece = 1; piece < pieces; piece++) {
      const Top& more = tops[piece * users + user];
      top.entries.insert(top.entries.end(), more.entries.begin(), more.entries.end());
      top.at_least += more.at_least;
    }
    std::sort(top.entries.begin(), top.entries.end());
    top.entries.resize(k, {-kInfinity, -1});
    at_least[user] = static_cast<std::int32_t>(top.at_least);
    for (Index i = 0; i < k; i++) best_scores[user * k + i] = top.entries[i].score, best_items[user * k + i] = top.entries[i].item;
  }
}

}  // namespace longspan
