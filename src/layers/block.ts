import * as tf from '../kernels/tf';
import { dropout } from '../ops/feed-forward';
import type { CrossAttention } from './attention/cross';
import type { Attention } from './attention/types';
import { inChunks } from './chunked';
import type { Parameters } from './parameters';
import { FeedForward, type FeedForwardConfig, Norm, type NormConfig } from './parts';
import type { Pass } from './pass';

export interface BlockConfig extends NormConfig, FeedForwardConfig {
  /** `pre` normalises what enters each branch (GPT-2, Llama); `post` normalises after each residual sum (BERT). */
  normPlacement: 'pre' | 'post';
  /** Also normalises what leaves the attention and feed-forward branches (Gemma). */
  branchOutputNorm?: boolean;
  dropout: number;
  ffnChunkSize?: number;
  /** False leaves the block its attention alone (HSTU). */
  feedForward?: boolean;
}

/**
 * The one transformer block that every model uses: attention, then a feed-forward network, each on a residual. After an
 * encoder, attention to its states comes between them.
 */
export class Block {
  readonly attentionNorm: Norm;
  readonly cross?: { attention: CrossAttention; norm: Norm };
  readonly ffnNorm?: Norm;
  readonly ffn?: FeedForward;
  readonly outputNorms?: { attention: Norm; ffn: Norm };

  constructor(
    parameters: Parameters,
    readonly config: BlockConfig,
    readonly layer: number,
    readonly attention: Attention,
    crossAttention?: CrossAttention,
  ) {
    this.attentionNorm = new Norm(parameters.scope('attentionNorm'), config);
    if (crossAttention)
      this.cross = { attention: crossAttention, norm: new Norm(parameters.scope('crossAttentionNorm'), config) };
    if (config.feedForward !== false) {
      this.ffnNorm = new Norm(parameters.scope('ffnNorm'), config);
      this.ffn = new FeedForward(parameters.scope('ffn'), config);
    }
    if (config.branchOutputNorm) {
      const after = (branch: string) => new Norm(parameters.scope(`${branch}OutputNorm`), config);
      this.outputNorms = { attention: after('attention'), ffn: after('ffn') };
    }
  }

  /** [rows, dim] in and out. A caller that has run the attention branch itself gives it as `attend`. */
  forward(x: tf.Tensor2D, pass: Pass, attend?: (input: tf.Tensor2D) => tf.Tensor2D): tf.Tensor2D {
    const attended = this.firstHalf(x, pass, attend);
    const y = this.secondHalf(attended, pass);
    attended.dispose();
    return y;
  }

  /** `forward` as far as the residual stream after self-attention. */
  firstHalf(x: tf.Tensor2D, pass: Pass, attend = (input: tf.Tensor2D) => this.attend(input, pass)): tf.Tensor2D {
    return this.residual(x, this.attentionNorm, pass, attend, this.outputNorms?.attention);
  }

  secondHalf(x: tf.Tensor2D, pass: Pass): tf.Tensor2D {
    const { cross } = this;
    const informed = cross && this.residual(x, cross.norm, pass, (input) => cross.attention.forward(input, pass));
    const feedForward = (input: tf.Tensor2D) => this.feedForward(input, pass);
    const y = this.ffnNorm
      ? this.residual(informed ?? x, this.ffnNorm, pass, feedForward, this.outputNorms?.ffn)
      : tf.clone(informed ?? x);
    informed?.dispose();
    pass.hooks?.tap?.('block-output', this.layer, y);
    return y;
  }

  /** The attention branch, without its norm, dropout and residual. */
  attend(input: tf.Tensor2D, pass: Pass): tf.Tensor2D {
    pass.hooks?.tap?.('attention-input', this.layer, input);
    const output = this.attention.forward(input, pass);
    pass.hooks?.tap?.('attention-output', this.layer, output);
    return output;
  }

  /** The feed-forward branch, likewise. A hook on linear layers expects all rows at once. */
  feedForward(input: tf.Tensor2D, pass: Pass): tf.Tensor2D {
    const { ffnChunkSize: size } = this.config;
    const apply = (rows: tf.Tensor2D) => this.ffn?.forward(rows, pass) ?? tf.zerosLike(rows);
    return size && !pass.hooks?.linear ? inChunks(apply, input, size) : apply(input);
  }

  private residual(
    x: tf.Tensor2D,
    norm: Norm,
    pass: Pass,
    branch: (input: tf.Tensor2D) => tf.Tensor2D,
    outputNorm?: Norm,
  ): tf.Tensor2D {
    const [y] = tf.tidy(() => {
      const pre = this.config.normPlacement === 'pre';
      const output = branch(pre ? norm.forward(x) : x);
      const sum = dropout(outputNorm?.forward(output) ?? output, this.config.dropout, pass.random, x);
      // Penalties are returned too, so that they outlive this scope.
      return [pre ? sum : norm.forward(sum), pass.penalties ?? []] as [tf.Tensor2D, tf.Scalar[]];
    });
    return y;
  }
}
