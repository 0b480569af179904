/**
 * Top-p without sorting the vocabulary. Tokens fall into bands by their logit, and each band knows its weight. Only a
 * band in which a running sum ends is ever sorted, so the order is that of a full sort: likeliest first, then by id.
 */

const bandCount = 4096;
/** Tokens this far below the best, after temperature, share the last band. Together they weigh next to nothing. */
const depth = 32;

export class Nucleus {
  /** The first token of each band, and for each token the next in its band. -1 ends a list. */
  private readonly heads = new Int32Array(bandCount).fill(-1);
  private readonly links: Int32Array;
  private readonly masses = new Float64Array(bandCount);
  private readonly last: { token: number; total: number };

  constructor(
    private readonly logits: Float32Array,
    private readonly peak: number,
    private readonly settings: { temperature: number; topP: number; minP?: number },
  ) {
    const { temperature, topP, minP = 0 } = settings;
    const { heads, masses } = this;
    const links = new Int32Array(logits.length);
    let [all, eligible] = [0, 0];
    for (let id = logits.length - 1; id >= 0; id--) {
      const gap = (peak - logits[id]) / temperature;
      const weight = Math.exp(-gap);
      if (!(weight > 0)) continue;
      all += weight;
      if (weight < minP) continue;
      const band = gap < depth ? (gap * (bandCount / depth)) | 0 : bandCount - 1;
      links[id] = heads[band];
      heads[band] = id;
      masses[band] += weight;
      eligible += weight;
    }
    this.links = links;
    this.last = this.reach(Math.min(topP * all, eligible), true);
  }

  /** The token at which the running probability passes `share`, from 0 up to 1. */
  at(share: number): number {
    return this.reach(share * this.last.total, false).token;
  }

  /** The nucleus in order, with its probabilities. */
  list(): { tokens: number[]; probabilities: number[] } {
    const tokens: number[] = [];
    for (let band = 0; tokens.at(-1) !== this.last.token; band++) {
      for (const id of this.sorted(band)) {
        tokens.push(id);
        if (id === this.last.token) break;
      }
    }
    return { tokens, probabilities: tokens.map((id) => this.weightOf(id) / this.last.total) };
  }

  /** The first token whose running weight passes `wanted`, or equals it if `inclusive`, and that weight. */
  private reach(wanted: number, inclusive: boolean): { token: number; total: number } {
    const isThere = (sum: number) => sum > wanted || (inclusive && sum === wanted);
    // Rounding may leave the sum just short, and then the last token is the one.
    const lastBand = this.heads.findLastIndex((id) => id >= 0);
    let [band, total, token] = [0, 0, -1];
    while (band < lastBand && !isThere(total + this.masses[band])) total += this.masses[band++];
    for (token of this.sorted(band)) {
      total += this.weightOf(token);
      if (isThere(total)) break;
    }
    return { token, total };
  }

  private weightOf(id: number): number {
    return Math.exp((this.logits[id] - this.peak) / this.settings.temperature);
  }

  private sorted(band: number): number[] {
    const ids: number[] = [];
    for (let id = this.heads[band]; id >= 0; id = this.links[id]) ids.push(id);
    return ids.sort((a, b) => this.logits[b] - this.logits[a]);
  }
}
