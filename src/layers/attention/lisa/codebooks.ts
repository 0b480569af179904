import type { QuantizeInputs } from '../../../kernels/definitions/lisa';
import * as tf from '../../../kernels/tf';
import { linear } from '../../../ops/feed-forward';
import { detach } from '../../../ops/lisa';
import type { Parameters } from '../../parameters';
import type { Settings } from './options';

// Adam moves every stored value at about the same speed. The books and the similarity are shared by all tokens, and at
// that speed they drift until most tokens have the same codes. So both are stored enlarged, and scaled down for use.
const storedStd = 0.25;
const similarityGain = 0.1;

/** A stack of codebooks, and the similarity r·A·cᵀ by which a residual r picks a codeword c from each (Eq. 2). */
export class Codebooks {
  private readonly codewords: tf.Variable;
  /** How A differs from the identity, under which a vector picks the codewords that point its way. */
  private readonly similarity: tf.Variable;

  /** @param std The spread of the codewords at the start. */
  constructor(
    parameters: Parameters,
    readonly shape: [books: number, codewords: number, dim: number],
    private readonly std: number,
    private readonly settings: Pick<Settings, 'temperature' | 'freezeBooks'>,
  ) {
    this.codewords = parameters.add('codewords', shape, { std: storedStd });
    this.similarity = parameters.add('similarity', [shape[2], shape[2]], { fill: 0 });
  }

  get weights(): tf.Variable[] {
    return [this.codewords, this.similarity];
  }

  /** [books, codewords, dim] */
  read(): tf.Tensor {
    return tf.mul(this.settings.freezeBooks ? detach(this.codewords) : this.codewords, this.std / storedStd);
  }

  /** The quantiser's inputs. A and the temperature are folded into the books, so that no token is multiplied by them. */
  against(x: tf.Tensor): QuantizeInputs {
    const [, , dim] = this.shape;
    const books = this.read();
    const flat = tf.reshape(books, [-1, dim]);
    const turned = tf.add(flat, linear(flat, tf.mul(this.similarity, similarityGain / dim)));
    return { x, books, selectors: tf.reshape(tf.mul(turned, 1 / this.settings.temperature), books.shape) };
  }
}
