import { describe, parseOptions } from '../../data/options';
import * as v from '../../data/valibot';
import * as tf from '../../kernels/tf';
import { type EmbeddingOptions, embeddingEntries, pool } from '../../models/embedding';
import type { Transformer } from '../../models/transformer';
import { readAndDispose } from '../../ops/read';
import { type BatchOptions, batchEntries, inBatches } from './batches';

/** The first three default to the model's `embedding`. */
export interface EmbedOptions extends Pick<EmbeddingOptions, 'pooling' | 'normalize' | 'maxLength'>, BatchOptions {
  /** The name of one of the model's prompts, such as 'query', to put before each text. */
  prompt?: string;
  /** Your own text to put there. */
  prefix?: string;
}

interface Embedder<Input> {
  /** Starts each message. */
  name: string;
  body: Transformer;
  embedding?: EmbeddingOptions;
  tokensOf(input: Input | string, maxLength: number): Int32Array;
}

const entries = {
  pooling: embeddingEntries.pooling,
  normalize: embeddingEntries.normalize,
  maxLength: embeddingEntries.maxLength,
  prompt: v.optional(v.string('the name of a prompt')),
  prefix: v.optional(v.string('a string')),
  ...batchEntries,
};

function prefixOf(where: string, { prompts = {}, defaultPrompt }: EmbeddingOptions, given: EmbedOptions): string {
  if (given.prefix !== undefined && given.prompt !== undefined)
    throw new Error(`${where}: give "prompt" or "prefix", not both.`);
  const name = given.prompt ?? defaultPrompt;
  if (given.prefix !== undefined || name === undefined) return given.prefix ?? '';
  if (Object.hasOwn(prompts, name)) return prompts[name];
  throw new Error(
    `${where}: the model has no prompt named ${describe(name)}. It has ${Object.keys(prompts).join(', ') || 'none'}. Give the text itself as "prefix".`,
  );
}

export async function embedTexts<Input>(
  { name, body, embedding = {}, tokensOf }: Embedder<Input>,
  texts: readonly Input[],
  options: EmbedOptions,
): Promise<Float32Array[]> {
  const given = parseOptions(name, entries, options);
  if (embedding.unsupported && !given.pooling) {
    throw new Error(
      `${name}: this model's embeddings need ${embedding.unsupported}, which is not supported. Give "pooling" to pool its token states without that.`,
    );
  }
  const { dim, maxLength: trained } = body.config;
  const {
    pooling = embedding.pooling ?? 'mean',
    normalize = embedding.normalize ?? false,
    maxLength = Math.min(embedding.maxLength ?? trained, trained),
  } = given;
  const prefix = prefixOf(name, embedding, given);
  const encodeText = (text: string) => tokensOf(embedding.lowercase ? text.toLowerCase() : text, maxLength);
  // The prompt's own tokens are those before whatever the template ends with.
  const closing = () => encodeText('').filter((id, i) => id !== encodeText(prefix)[i]).length;
  const skipped = prefix && embedding.poolPrompt === false ? encodeText(prefix).length - closing() : 0;

  const encode = (input: Input, index: number) => {
    if (prefix && typeof input !== 'string')
      throw new Error(`${name}: a prompt goes before a text, but input ${index} is ${describe(input)}.`);
    const ids = typeof input === 'string' ? encodeText(prefix + input) : tokensOf(input, maxLength);
    if (ids.length === 0) throw new Error(`${name}: text ${index} has no tokens. Leave it out.`);
    return ids;
  };
  const run = async (batch: Int32Array[]) => {
    const focus = (_: number, index: number) => index === 0;
    const states = await readAndDispose(tf.tidy(() => body.forward(batch, { focus }).hidden));
    let end = 0;
    return batch.map(({ length }) => {
      end += length * dim;
      const own = states.subarray(end - length * dim, end);
      return pool(own, dim, { pooling, normalize, first: Math.min(skipped, length - 1) });
    });
  };
  return inBatches(texts, encode, run, given);
}
