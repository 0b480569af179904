/** Rounding a model's matrices to fewer bits. */
import { messageOf } from '../../data/options';
import { packedFormats } from '../../data/packed/formats';
import { type Quantization, quantize } from '../../data/packed/quantize';
import { formatOf, tensorOf } from '../../kernels/compact';
import * as tf from '../../kernels/tf';
import type { Model, Weights } from '../model';

/** The vocabulary's tables lose more by rounding than any other matrix. */
const isTable = (name: string) => name === 'tokens' || name === 'output.weight';

function valuesOf(weight: tf.Tensor): Float32Array {
  try {
    return weight.dataSync<'float32'>();
  } catch (cause) {
    const advice = 'Save the model, and load it with the option "quantize".';
    throw new Error(`The weights cannot be read here to quantise them. ${advice} (${messageOf(cause)})`, { cause });
  }
}

/** A model's weights with its blocks' linear layers and its tables quantised. Adapters and their heads stay whole. */
export function quantizedWeights(model: Model, bits: Quantization): Weights {
  const lent = model.lendWeights();
  const { lineage, parameters } = model;
  const isChosen = (name: string) =>
    !(lineage.lora && lineage.own.has(name)) &&
    (isTable(name) || (/\bblocks\..*\.weight$/.test(name) && parameters.linears.has(name.replace(/weight$/, ''))));

  /** The format that a weight is rounded to, unless it stays as it is. */
  const roundingOf = (name: string, weight: tf.Tensor) => {
    const [held, format] = [formatOf(weight), bits === 4 && !isTable(name) ? 'Q4_1' : 'Q8_0'] as const;
    const isFewer = packedFormats[format].bits < (held ? packedFormats[held].bits : 32);
    const fits = weight.shape[1] !== undefined && weight.shape[1] % packedFormats[format].values === 0;
    return bits !== 'none' && isFewer && fits && isChosen(name) ? format : undefined;
  };

  const take = (name: string, shape: number[]) => {
    const weight = model.weights.get(name);
    if (weight && formatOf(weight) && bits === 'none') return tf.tensor(weight.dataSync(), shape);
    const format = weight && roundingOf(name, weight);
    if (!weight || !format) return lent.take(name, shape);
    const packed = quantize(valuesOf(weight), format);
    if (packed) return tensorOf({ shape, values: new Float32Array(), packed });
    throw new Error(
      `"${name}" holds values that are not finite or are huge, so it cannot be quantised. It may have diverged.`,
    );
  };
  const rounds = [...model.weights].some(([name, weight]) => !lineage.own.has(name) && roundingOf(name, weight));
  // Loading can repeat one rounding, and not a second.
  const once = lineage.source && lineage.source.quantize === undefined && { ...lineage.source, quantize: bits };
  return { take, lineage: { ...lineage, source: rounds ? once || undefined : lineage.source } };
}
