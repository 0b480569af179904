import { describe } from '../data/options';
import * as tf from '../kernels/tf';
import { CrossAttention } from '../layers/attention/cross';
import { buildAttention } from '../layers/attention/registry';
import { Block } from '../layers/block';
import { Layout, type Packing } from '../layers/layout';
import type { Parameters } from '../layers/parameters';
import { Norm } from '../layers/parts';
import type { Pass, TokenTable } from '../layers/pass';
import { learnPositions, type PositionTable } from '../layers/positions';
import { reversibleStack } from '../layers/reversible';
import { plainStack, type Stack } from '../layers/stack';
import { vccStack } from '../layers/vcc';
import { dropout } from '../ops/feed-forward';
import { gatherRows } from '../ops/rows';
import type { TransformerConfig } from './config';
import { positionsOfLayers } from './frequencies';
import { type Inserts, resolveInserts } from './inserts';

export type Tokens = ArrayLike<number>;

export interface ForwardOptions extends Omit<Pass, 'layout' | 'ids' | 'modalities' | 'tokens'> {
  /** The result of `tokenTable`, from a caller that needs it too, so that it is made once. */
  table?: TokenTable;
  /** Reads rows of the token embeddings. Default: `gatherRows`. */
  lookUp?: (tokens: tf.Tensor, ids: Int32Array) => tf.Tensor2D;
  /** Each token's position. Default: each sequence counts from 0. */
  positionOf?: (sequence: number, index: number) => number;
  /** For each row, 1 if it is in the second text of a pair and otherwise 0. */
  segments?: Int32Array;
  /** [rows, dim]: added to the embeddings. */
  added?: tf.Tensor;
  /** Stops after this many blocks, without the final norm. */
  layers?: number;
}

export interface Encoded {
  /** [rows, dim]: the sequences' tokens, one after another */
  hidden: tf.Tensor2D;
  /** Sequence i has the rows from offsets[i] up to offsets[i + 1]. */
  offsets: Int32Array;
}

interface Begun {
  pass: Pass & ForwardOptions;
  packing: Packing;
  ids: Int32Array;
  embedded?: tf.Tensor;
}

const embeddingStd = 0.02;

/** How a model with these options runs its blocks. */
function stackOf(config: TransformerConfig, frequencies?: Float32Array): Stack {
  if (config.reversible) return reversibleStack(config.dropout);
  if (config.compression) return vccStack(config.compression, { ...config, frequencies });
  return plainStack;
}

/** Embeddings and a stack of blocks: the body of every model. Callers run it inside `tf.tidy`. */
export class Transformer {
  /** [vocabularySize, dim] */
  readonly tokens: tf.Variable;
  readonly blocks: Block[];
  readonly finalNorm?: Norm;
  /** The rotary frequencies of the last layer, and of all unless `slidingWindow` has its own: see `frequenciesOf`. */
  readonly frequencies?: Float32Array;
  private readonly layerFrequencies: (Float32Array | undefined)[];
  private readonly secondSegment?: tf.Variable;
  private readonly stack: Stack;
  private readonly positions?: PositionTable;
  private readonly embeddingNorm?: Norm;
  private readonly inserts?: Inserts;

  /**
   * @param offerTokens Lets the first layer's attention supply the token table.
   * @param encoder Makes this its decoder, which shares its token embeddings and attends to `Pass.source`.
   */
  constructor(
    parameters: Parameters,
    readonly config: TransformerConfig,
    readonly vocabularySize: number,
    causal: boolean,
    {
      offerTokens = false,
      encoder,
      feedForward,
    }: { offerTokens?: boolean; encoder?: Transformer; feedForward?: boolean } = {},
  ) {
    const { dim, heads, keyHeads, headDim } = config;
    this.tokens = encoder?.tokens ?? parameters.add('tokens', [vocabularySize, dim], { std: embeddingStd });
    const turns = positionsOfLayers(config);
    this.layerFrequencies = turns.map(({ frequencies }) => frequencies);
    this.frequencies = this.layerFrequencies.at(-1);
    if (config.positions !== 'rotary') this.positions = learnPositions(parameters, config, { std: embeddingStd });
    if (config.segments) this.secondSegment = parameters.add('secondSegment', [dim], { std: embeddingStd });
    if (config.embeddingNorm) this.embeddingNorm = new Norm(parameters.scope('embeddingNorm'), config);
    const host = {
      dim,
      heads,
      keyHeads,
      headDim,
      causal,
      headNorm: config.queryKeyNorm ? { dim: headDim, norm: config.norm, normEpsilon: config.normEpsilon } : undefined,
      dropout: config.attentionDropout,
      bias: config.attentionBias,
      outputBias: config.attentionOutputBias,
    };
    this.blocks = config.attention.map((choice, layer) => {
      const scope = parameters.scope(`blocks.${layer}`);
      const place = { ...host, ...turns[layer], layer, tokens: offerTokens && layer === 0 ? this.tokens : undefined };
      const attention = buildAttention(scope.scope('attention'), place, choice);
      return new Block(
        scope,
        feedForward === false ? { ...config, feedForward } : config,
        layer,
        attention,
        encoder && new CrossAttention(scope.scope('crossAttention'), place),
      );
    });
    this.stack = stackOf(config, this.frequencies);
    if (config.normPlacement === 'pre') this.finalNorm = new Norm(parameters.scope('finalNorm'), config);
  }

  /** A layer's rotary frequencies, if positions are rotary. */
  frequenciesOf(layer: number): Float32Array | undefined {
    return this.layerFrequencies[layer];
  }

  /** The table that attention supplies in place of the embeddings, if it does. */
  tokenTable(): TokenTable | undefined {
    return this.tokens.isDisposed ? undefined : this.blocks[0].attention.tokenTable?.();
  }

  /** A view of this body, with the same weights, that also reads the ids of these inserts. */
  withInserts(inserts?: Inserts): Transformer {
    return inserts ? Object.assign(Object.create(this), { inserts }) : this;
  }

  /** Sequences may have any lengths, 0 included, as long as there is a token somewhere. */
  forward(sequences: readonly Tokens[], options: ForwardOptions = {}): Encoded {
    const { layers } = options;
    const { pass, packing, ids, embedded } = this.begin(sequences, options);
    // Returning the penalties keeps them past the scope.
    const { input } = tf.tidy(() => ({
      input: this.embed(ids, packing.rowPositions, pass, embedded),
      penalties: pass.penalties ?? [],
    }));
    pass.hooks?.tap?.('embeddings', 0, input);
    const x = this.stack(this.blocks.slice(0, layers), input, pass);
    return { hidden: this.finalNorm && layers === undefined ? this.finalNorm.forward(x) : x, offsets: packing.offsets };
  }

  /** The pass over these tokens, for a caller that runs blocks itself. It lasts as long as the caller's scope. */
  begin(sequences: readonly Tokens[], options: ForwardOptions): Begun {
    const { positionOf, layers, table = this.tokenTable(), ...rest } = options;
    if (this.tokens.isDisposed) throw new Error('This model is disposed. Build or load it again.');
    const layout = Layout.packed(
      sequences.map((tokens) => tokens.length),
      positionOf,
    );
    const given = this.flatten(sequences, layout.rows);
    const { ids, modalities, embedded } = resolveInserts(given, this.vocabularySize, this.inserts);
    const { packing } = layout;
    if (!packing || layout.rows === 0) throw new Error('The input has no tokens. Give at least one.');
    // Blocks share their angles; made here, they outlive each block's scope.
    for (const frequencies of this.layerFrequencies.slice(0, layers)) if (frequencies) layout.angles(frequencies);
    return { pass: { ...rest, layout, ids, modalities, tokens: table && { ids, table } }, packing, ids, embedded };
  }

  private flatten(sequences: readonly Tokens[], rows: number): Int32Array {
    const ids = new Int32Array(rows);
    const known = this.vocabularySize + (this.inserts?.tokens.length ?? 0);
    let row = 0;
    for (const tokens of sequences) {
      for (let i = 0; i < tokens.length; i++) {
        const id = tokens[i];
        if (!(Number.isInteger(id) && id >= 0 && id < known)) {
          throw new Error(
            `${describe(id)} is not a token of this model, whose ids run from 0 to ${this.vocabularySize - 1}.`,
          );
        }
        ids[row++] = id;
      }
    }
    return ids;
  }

  private embed(
    ids: Int32Array,
    rowPositions: Int32Array,
    pass: Pass & ForwardOptions,
    embedded?: tf.Tensor,
  ): tf.Tensor2D {
    const { dim, maxLength, scaleEmbeddings } = this.config;
    let x = pass.tokens?.table.embed(ids, pass) ?? (pass.lookUp ?? gatherRows)(this.tokens, ids);
    if (embedded) x = tf.add(x, embedded);
    if (scaleEmbeddings && !pass.tokens) x = tf.mul(x, Math.sqrt(dim));
    if (this.positions) {
      const length = rowPositions.reduce((a, b) => Math.max(a, b)) + 1;
      if (length > maxLength) {
        throw new Error(
          `The input has ${length} tokens, but this model has learned ${maxLength} positions. Shorten it, or train with a larger maxLength or rotary positions.`,
        );
      }
      x = tf.add(x, this.positions(rowPositions));
    }
    if (pass.added) x = tf.add(x, pass.added);
    if (this.secondSegment && pass.segments)
      x = tf.add(x, tf.mul(tf.tensor2d(Float32Array.from(pass.segments), [ids.length, 1]), this.secondSegment));
    return dropout(this.embeddingNorm?.forward(x) ?? x, this.config.dropout, pass.random);
  }
}

/** [sequences, dim]: the state of each sequence's last token, or zeros for an empty sequence. */
export function lastRows({ hidden, offsets }: Encoded): tf.Tensor2D {
  return gatherRows(
    hidden,
    offsets.subarray(1).map((end, i) => (end > offsets[i] ? end - 1 : -1)),
  );
}
