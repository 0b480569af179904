/** Finds the architecture that computes what a model does, by reading back the config.json that each would have. */
import { isDeepStrictEqual } from 'node:util';
import { resolveConfig } from '../config';
import { positionsOfLayers } from '../frequencies';
import { ConfigReader } from '../huggingface/architecture';
import { architectures } from '../huggingface/import';
import { decoders } from './decoders';
import { encoders } from './encoders';
import type { Exported, Target } from './target';

const targets = { ...decoders, ...encoders };

/** The options that change no output, and those that matter only through what `turnsOf` gives. */
const unimportant = ['seed', 'dropout', 'attentionDropout', 'ffnChunkSize', 'maxLength', 'labels'];
const positional = ['rotaryBase', 'rotaryScaling', 'attentionScale', 'slidingWindow'];

const turnsOf = (options: Exported) =>
  positionsOfLayers(options).map(({ frequencies, queryScale }) => [frequencies, Math.fround(queryScale)]);

/** The options that loading this config.json would give. */
function readBack(modelType: string, className: string, json: Record<string, unknown>): Exported {
  const reader = new ConfigReader(JSON.parse(JSON.stringify(json)), 'The config.json to export');
  const { kind, options } = architectures[modelType].translate(reader, className);
  const { vocabularySize, tieEmbeddings, labels, pooling, ...rest } = options;
  const family = { name: kind, causal: kind === 'CausalLM', defaults: {}, ffnFactor: 4, entries: {} };
  return { ...resolveConfig(family, rest).config, vocabularySize, tieEmbeddings, labels, pooling };
}

function differences(ours: Exported, theirs: Exported): string[] {
  const skipped = [...unimportant, ...(isDeepStrictEqual(turnsOf(ours), turnsOf(theirs)) ? positional : [])];
  const keys = [...new Set([...Object.keys(ours), ...Object.keys(theirs)])] as (keyof Exported)[];
  return keys.flatMap((key) => {
    const [is, needed] = [ours, theirs].map((options) => JSON.stringify(options[key] ?? false));
    return is === needed || skipped.includes(key) ? [] : [`${key} ${needed} in place of ${is}`];
  });
}

function headKeys({ labels, tieEmbeddings }: Exported) {
  if (!labels) return { tie_word_embeddings: tieEmbeddings };
  return { id2label: { ...labels }, label2id: Object.fromEntries(labels.map((label, i) => [label, i])) };
}

/** @param preferred The `model_type` to take if several match. */
export function chooseTarget(
  kind: string,
  options: Exported,
  preferred?: string,
): { target: Target; config: Record<string, unknown> } {
  const other = options.attention.find(({ type }) => type !== 'dense');
  if (other) {
    throw new Error(
      `Transformers has no ${other.type} attention, so only a dense model can be exported. Swap it with withAttention('dense'), or --attention dense.`,
    );
  }
  if (options.pooling === 'mean') {
    throw new Error(
      "The classifiers of Transformers read the first token, and this one takes the mean of all. To export one, train it with pooling 'first' (--set pooling=first), or from a DistilBERT with 'first-relu'.",
    );
  }
  const tried = Object.entries(targets).flatMap(([modelType, target]) => {
    const className = target.classes[kind];
    if (!className) return [];
    const config = {
      architectures: [className],
      model_type: modelType,
      ...target.config(options),
      ...headKeys(options),
    };
    // Transformers wants a Llama's heads to divide its width, even though it has a head_dim.
    if (options.dim % options.heads !== 0 && (modelType === 'llama' || !('head_dim' in config))) return [];
    if (options.positions !== 'rotary' && options.headDim % 2 !== 0 && 'rope_theta' in config) return [];
    return [{ modelType, target, config, unlike: differences(options, readBack(modelType, className, config)) }];
  });
  const [nearest] = tried.sort(
    (a, b) =>
      a.unlike.length - b.unlike.length || Number(b.modelType === preferred) - Number(a.modelType === preferred),
  );
  if (nearest?.unlike.length === 0) return nearest;
  const closest = nearest ? ` The nearest, ${nearest.modelType}, would have ${nearest.unlike.join(', ')}.` : '';
  throw new Error(
    `No architecture that can be exported computes what this ${kind} does.${closest} Build the model with such options, or keep it in longspan's format with save.`,
  );
}
