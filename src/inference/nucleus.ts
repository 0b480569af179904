/**
 * Top-p without sorting the vocabulary. Tokens fall into bands by their logit, and each band knows its weight. Only a
 * band in which a running sum ends is ever sorted, so the order is that of a full sort: likeliest first, then by id.
 */

import { decay, depth } from './decay';

const bandCount = 4096;
/** The bands span the logits of this many tokens, so that level ones do not crowd into a few. The last takes any lower. */
const probes = 256;

function widestGap(logits: Float32Array, peak: number, temperature: number): number {
  let widest = 0.01;
  for (let id = 0; id < logits.length; id += Math.ceil(logits.length / probes)) {
    const gap = (peak - logits[id]) / temperature;
    if (gap > widest) widest = Math.min(gap, depth);
  }
  return widest;
}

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
    this.links = new Int32Array(logits.length);
    const tooLight = this.fillBands(peak, temperature, minP);
    const eligible = this.masses.reduce((sum, mass) => sum + mass);
    this.last = this.reach(Math.min(topP * (eligible + tooLight), eligible), true);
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

  /** Gives the weight of the tokens that it leaves out. */
  private fillBands(peak: number, temperature: number, minP: number): number {
    const { logits, heads, links, masses } = this;
    const bandsInGap = (bandCount - 1) / widestGap(logits, peak, temperature);
    let tooLight = 0;
    for (let id = logits.length - 1; id >= 0; id--) {
      const gap = (peak - logits[id]) / temperature;
      const weight = decay(gap);
      if (weight === 0 || weight < minP) {
        tooLight += weight;
        continue;
      }
      const band = Math.min((gap * bandsInGap) | 0, bandCount - 1);
      links[id] = heads[band];
      heads[band] = id;
      masses[band] += weight;
    }
    return tooLight;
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
    return decay((this.peak - this.logits[id]) / this.settings.temperature);
  }

  private sorted(band: number): number[] {
    const ids: number[] = [];
    for (let id = this.heads[band]; id >= 0; id = this.links[id]) ids.push(id);
    return ids.sort((a, b) => this.logits[b] - this.logits[a]);
  }
}
