import * as tf from '../../../kernels/tf';
import { gatherRows } from '../../../ops/rows';
import { share } from '../../by-sequence';
import type { LayerState } from '../../pass';

/** What attention needs of the weights (Algorithm 1). */
export type Tables = {
  /** [books, codewords, codewords]: the logarithm of the paper's M */
  scores: tf.Tensor;
  /** [books, codewords, dim] */
  values: tf.Tensor;
};

/** All that a LISA layer remembers of a batch, however long its sequences grow. */
export class Histograms implements LayerState {
  /** Like cached keys, these stand for the weights as they were when the state was made. Forks share their memory. */
  readonly tables: Tables;
  /** [batch, books · codewords], once there has been a token */
  counts?: tf.Tensor;

  constructor({ scores, values }: Tables) {
    this.tables = { scores: share(scores), values: share(values) };
  }

  get bytes(): number {
    return 4 * (this.counts?.size ?? 0);
  }

  update(counts: tf.Tensor): void {
    this.counts?.dispose();
    this.counts = share(counts);
  }

  fork(sequences: readonly number[]): Histograms {
    const copy = new Histograms(this.tables);
    tf.tidy(() => {
      if (this.counts) copy.update(gatherRows(this.counts, Int32Array.from(sequences)));
    });
    return copy;
  }

  dispose(): void {
    tf.dispose(this.tables);
    this.counts?.dispose();
  }
}
