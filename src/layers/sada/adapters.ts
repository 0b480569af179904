/**
 * "SADA: Bridging In-Context Learning and Fine-Tuning via State-Aligned Distillation Adapters".
 *
 * A frozen causal model keeps a short window. Tokens that leave it are summarised, a chunk at a time, into a gated
 * memory of fixed size, and the memory becomes a low-rank update of chosen linear layers. Time per token and state
 * are both constant in the length of the text.
 *
 * The paper leaves open whose features a stream absorbs. Here they are the windowed, adapted model's own, without
 * gradient, since a stream has no others. A prompt that is absorbed once gives the frozen model's, as in the paper.
 */
import * as tf from '../../kernels/tf';
import { attend } from '../../ops/attention';
import { gatherRows } from '../../ops/rows';
import { gatedScan, lowRankUpdate } from '../../ops/sada';
import { Layout } from '../layout';
import type { Parameters } from '../parameters';
import { Linear } from '../parts';
import type { Hooks } from '../pass';
import { linearName } from './features';
import type { SADAConfig, Target } from './options';

/** Each sequence's memory after every chunk. */
export class History {
  /** @param states [batch, steps, queries · width]. A sequence with fewer chunks repeats its last state. */
  constructor(
    private readonly states: tf.Tensor3D,
    private readonly queries: number,
  ) {}

  /** [picks, queries, width]: the memory of a sequence after so many chunks, or zeros after none. */
  after(picks: readonly { sequence: number; chunks: number }[]): tf.Tensor3D {
    const [batch, steps] = this.states.shape;
    const ids = Int32Array.from(picks, ({ sequence, chunks }) => (chunks > 0 ? sequence * steps + chunks - 1 : -1));
    return tf.reshape(gatherRows(tf.reshape(this.states, [batch * steps, -1]), ids), [picks.length, this.queries, -1]);
  }

  /** [batch, queries, width] */
  last(): tf.Tensor3D {
    const [batch, chunks] = this.states.shape;
    return this.after(Array.from({ length: batch }, (_, sequence) => ({ sequence, chunks })));
  }
}

/** One block's memory encoder (section 3.2.1). */
class Encoder {
  private readonly queries: tf.Variable;
  private readonly key: Linear;
  private readonly value: Linear;
  private readonly gate: Linear;

  constructor(
    parameters: Parameters,
    private readonly config: SADAConfig,
    featureDim: number,
  ) {
    const { heads, queries, headDim } = config;
    const width = heads * headDim;
    this.queries = parameters.add('queries', [heads, queries, headDim], { std: 1 });
    this.key = new Linear(parameters.scope('key'), featureDim, width, { bias: false });
    this.value = new Linear(parameters.scope('value'), featureDim, width, { bias: false });
    this.gate = new Linear(parameters.scope('gate'), width, width);
  }

  absorb(features: tf.Tensor2D, lengths: readonly number[], initial?: tf.Tensor): History {
    const { chunkSize, queries, tau } = this.config;
    const counts = lengths.map((length) => Math.ceil(length / chunkSize));
    const [batch, steps] = [lengths.length, Math.max(...counts)];
    const sizes = lengths.flatMap((length) =>
      Array.from({ length: steps }, (_, step) => Math.max(0, Math.min(chunkSize, length - step * chunkSize))),
    );
    const states = tf.tidy(() => {
      const summaries = this.summarise(features, sizes);
      const updates = tf.reshape(summaries, [batch, steps, -1]);
      // Equation 6.
      const inputs = {
        updates,
        logits: tf.reshape(this.gate.forward(summaries), updates.shape),
        initial: initial ? tf.reshape(initial, [batch, -1]) : tf.fill([batch, updates.size / (batch * steps)], 0),
        counts: tf.tensor1d(counts, 'int32'),
      };
      return gatedScan(inputs, tau);
    });
    return new History(states, queries);
  }

  /** Equations 4 and 5: [chunks · queries, width], from chunks of the given sizes. */
  private summarise(features: tf.Tensor2D, sizes: readonly number[]): tf.Tensor2D {
    const { heads, queries } = this.config;
    const [tokens, summaries] = [Layout.packed(sizes), Layout.packed(sizes.map(() => queries))];
    // The gradient of tf.tile would take a slice for each chunk.
    const repeated = gatherRows(tf.reshape(this.queries, [1, -1]), new Int32Array(sizes.length));
    const inputs = {
      q: tf.reshape(repeated, [sizes.length, ...this.queries.shape]),
      k: tokens.split(this.key.forward(features), heads),
      v: tokens.split(this.value.forward(features), heads),
      queryPositions: summaries.positions,
      keyPositions: tf.expandDims(tokens.positions, 1),
    };
    return summaries.merge(attend(inputs, {}).out);
  }
}

/** The update of one linear layer (section 3.2.2). */
class Injection {
  private readonly down: Linear;
  private readonly up: tf.Variable;

  constructor(
    parameters: Parameters,
    private readonly config: SADAConfig,
    readonly layer: number,
    [outputs, inputs]: readonly number[],
  ) {
    const width = config.heads * config.headDim;
    // Scaled for a product over `width` as well, so that the first steps are no larger in a wider memory.
    this.down = new Linear(parameters.scope('down'), inputs, width, { bias: false, std: (inputs * width) ** -0.5 });
    this.up = parameters.add('up', [config.queries, outputs], { fill: 0 });
  }

  /** Equations 7 and 8, for the rows of sequences of the given lengths. */
  forward(x: tf.Tensor2D, y: tf.Tensor2D, memory: tf.Tensor, lengths: readonly number[]): tf.Tensor2D {
    return tf.tidy(() => {
      const ragged = lengths.some((length) => length !== lengths[0]) ? Layout.packed(lengths) : undefined;
      const padded = (rows: tf.Tensor2D) =>
        tf.reshape(ragged?.split(rows, 1) ?? rows, [lengths.length, -1, rows.shape[1]]);
      const inputs = { base: padded(y), x: padded(this.down.forward(x)), memory, up: this.up };
      const updated = lowRankUpdate(inputs, this.config.alpha);
      return ragged?.merge(tf.expandDims(updated, 1)) ?? tf.reshape<tf.Rank.R2>(updated, y.shape);
    });
  }
}

/** All that SADA adds to a model. Callers run it inside `tf.tidy`. */
export class Adapters {
  private readonly encoders: Encoder[] = [];
  private readonly injections = new Map<string, Injection>();

  /** @param base The base model's weights, of which only the shapes are read. */
  constructor(
    parameters: Parameters,
    readonly config: SADAConfig,
    base: ReadonlyMap<string, tf.Tensor>,
  ) {
    for (const layer of config.layers) {
      const shapeOf = (target: Target) => {
        const weight = base.get(`${linearName(layer, target)}weight`);
        if (!weight) throw new Error(`SADA: the base model has no "${target}" layer. Leave it out of "targets".`);
        return weight.shape;
      };
      const scope = parameters.scope(`blocks.${layer}`);
      const [keyDim, dim] = shapeOf('key');
      const featureDim = config.features === 'key-value' ? 2 * keyDim : dim;
      this.encoders[layer] = new Encoder(scope.scope('memory'), config, featureDim);
      for (const target of config.targets)
        this.injections.set(
          linearName(layer, target),
          new Injection(scope.scope(target), config, layer, shapeOf(target)),
        );
    }
  }

  /**
   * Takes tokens into a layer's memory.
   * @param features [rows, featureDim]: the sequences' tokens, one after another, at least one in all.
   * @param initial [batch, queries, width]. Default: zeros.
   */
  absorb(layer: number, features: tf.Tensor, lengths: readonly number[], initial?: tf.Tensor): History {
    return this.encoders[layer].absorb(features as tf.Tensor2D, lengths, initial);
  }

  /**
   * Hooks that apply the updates in a pass over sequences of the given lengths.
   * @param memoryOf Lends a layer's memory, [batch, queries, width], or gives nothing while it is empty.
   */
  hooks(lengths: readonly number[], memoryOf: (layer: number) => tf.Tensor | undefined): Hooks {
    return {
      linear: (name, x, y) => {
        const injection = this.injections.get(name);
        const memory = injection && memoryOf(injection.layer);
        return injection && memory ? injection.forward(x, y, memory, lengths) : y;
      },
    };
  }
}
