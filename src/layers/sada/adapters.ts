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
import { type Attended, attend } from '../../ops/attention';
import { normalise } from '../../ops/feed-forward';
import { gatherRows } from '../../ops/rows';
import { gatedScan, lowRankUpdate } from '../../ops/sada';
import { Layout } from '../layout';
import type { Parameters } from '../parameters';
import { Linear } from '../parts';
import type { Hooks } from '../pass';
import { linearName } from './features';
import type { SADAConfig, Target } from './options';

const epsilon = 1e-12;

/** x with a root mean square of 1 along its last axis. Zeros stay zeros. */
function unit<T extends tf.Tensor>(x: T): T {
  const width = x.shape[x.rank - 1];
  const rows = normalise(tf.reshape(x, [-1, width]), tf.fill([width], 1), undefined, { epsilon, center: false });
  return tf.reshape(rows, x.shape) as T;
}

/** [rows, 1] */
export const meanSquare = (x: tf.Tensor): tf.Tensor => tf.add(tf.mean(tf.mul(x, x), 1, true), epsilon);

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
export class Encoder {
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
    const { chunkSize, queries } = this.config;
    const counts = lengths.map((length) => Math.ceil(length / chunkSize));
    const steps = Math.max(...counts);
    const sizes = lengths.flatMap((length) =>
      Array.from({ length: steps }, (_, step) => Math.max(0, Math.min(chunkSize, length - step * chunkSize))),
    );
    const states = tf.tidy(() => this.scan(this.summarise(features, sizes).out, counts, initial));
    return new History(states, queries);
  }

  /**
   * Equation 6: [batch, steps, queries · width], the memory after each step.
   * @param summaries [batch · steps, heads, queries, headDim], of which sequence i has counts[i].
   */
  scan(summaries: tf.Tensor4D, counts: readonly number[], initial?: tf.Tensor): tf.Tensor3D {
    const { queries, tau } = this.config;
    const [batch, steps] = [counts.length, summaries.shape[0] / counts.length];
    const rows = tf.reshape<tf.Rank.R2>(tf.transpose(summaries, [0, 2, 1, 3]), [batch * steps * queries, -1]);
    const updates = tf.reshape(rows, [batch, steps, -1]);
    const inputs = {
      updates,
      logits: tf.reshape(this.gate.forward(rows), updates.shape),
      initial: initial ? tf.reshape(initial, [batch, -1]) : tf.fill([batch, updates.size / (batch * steps)], 0),
      counts: tf.tensor1d([...counts], 'int32'),
    };
    return gatedScan(inputs, tau);
  }

  /** Equations 4 and 5: [chunks, heads, queries, headDim], from chunks of the given sizes. */
  summarise(given: tf.Tensor2D, sizes: readonly number[]): Attended {
    const features = this.config.normalize ? unit(given) : given;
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
    return attend(inputs, {});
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
      const { normalize } = this.config;
      // A pretrained model's activations may be of any size, and a memory grows for longer than it was trained on.
      const down = normalize
        ? tf.mul<tf.Tensor2D>(this.down.forward(unit(x)), tf.sqrt(meanSquare(y)))
        : this.down.forward(x);
      const inputs = { base: padded(y), x: padded(down), memory: normalize ? unit(memory) : memory, up: this.up };
      const updated = lowRankUpdate(inputs, this.config.alpha);
      return ragged?.merge(tf.expandDims(updated, 1)) ?? tf.reshape<tf.Rank.R2>(updated, y.shape);
    });
  }
}

/** All that SADA adds to a model. Callers run it inside `tf.tidy`. */
export class Adapters {
  /** By layer. */
  readonly encoders: Encoder[] = [];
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
