import { topIndices } from '../../data/top';

/** The layers' choice among the archived blocks, for one chunk (§3.5). Ties go to the older block. */
export class Ballot {
  private readonly totals: number[] = [];

  /** @param chosen What the latest layer to search retrieved. Until one has, what the layers are to use. */
  constructor(
    private readonly topBlocks: number,
    private readonly voting: boolean,
    public chosen: readonly number[] = [],
    /** Whether that choice is final, so that no layer need search. */
    readonly isClosed = false,
  ) {}

  /** @param weight The score of the layer's retrieval head. A layer without one has no vote, and chooses alone. */
  cast(scores: Float32Array, weight?: number): void {
    this.chosen = topIndices(scores, this.topBlocks);
    if (weight === undefined || !this.voting) return;
    for (const block of this.chosen) this.totals[block] = (this.totals[block] ?? 0) + weight;
    const totals = Float32Array.from(this.totals, (total) => total ?? -Infinity);
    this.chosen = topIndices(totals, this.topBlocks);
  }
}
