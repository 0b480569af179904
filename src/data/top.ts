/** The highest of many scores, best first and on a tie lowest index first. -Infinity and NaN are never chosen. */

export interface Scored {
  index: number;
  score: number;
}

/** Keeps at most 2k entries, however many scores pass by. They must come in the order of their indices. */
export class RunningTop {
  private kept: Scored[] = [];
  private floor = -Infinity;

  constructor(private readonly k: number) {}

  /** @param start The index of the first of these scores. */
  add(scores: Float32Array, start = 0): void {
    let { floor } = this;
    for (let i = 0; i < scores.length; i++) {
      if (!(scores[i] > floor) || this.kept.push({ index: start + i, score: scores[i] }) < 2 * this.k) continue;
      this.kept = this.best();
      floor = this.kept[this.k - 1].score;
    }
    this.floor = floor;
  }

  best(): Scored[] {
    return this.kept.sort((a, b) => b.score - a.score || a.index - b.index).slice(0, this.k);
  }
}

export function topIndices(scores: Float32Array, k: number): number[] {
  const top = new RunningTop(k);
  top.add(scores);
  return top.best().map(({ index }) => index);
}
