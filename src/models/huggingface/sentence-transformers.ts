/** What the sentence-transformers package adds to a Hugging Face folder. */
import { describe } from '../../data/options';
import { isRecord, readJson, readSettings } from '../../data/storage/storage';
import type { EmbeddingOptions, EmbeddingPooling } from '../embedding';

/** Our name for each way to pool, its name there, and the flag that stood for it before version 5. */
const poolings: [EmbeddingPooling, string, string][] = [
  ['first', 'cls', 'cls_token'],
  ['max', 'max', 'max_tokens'],
  ['mean', 'mean', 'mean_tokens'],
  ['mean-sqrt', 'mean_sqrt_len_tokens', 'mean_sqrt_len_tokens'],
  ['weighted-mean', 'weightedmean', 'weightedmean_tokens'],
  ['last', 'lasttoken', 'lasttoken'],
];

async function readPooling(folder: string, path: unknown): Promise<EmbeddingOptions> {
  if (typeof path !== 'string' || !/^\w[\w .-]*$/.test(path))
    throw new Error(`The modules.json in ${folder} names ${describe(path)}. A module must be a folder beside it.`);
  const config = await readSettings(folder, `${path}/config.json`);
  if (Object.keys(config).length === 0) return { unsupported: `the missing file ${path}/config.json` };
  const flagged = poolings.filter(([, , flag]) => config[`pooling_mode_${flag}`]).map(([, name]) => name);
  const modes = [config.pooling_mode ?? flagged].flat();
  const pooling = modes.length === 1 && poolings.find(([, name]) => name === modes[0])?.[0];
  if (!pooling) return { unsupported: `the pooling ${JSON.stringify(modes)}` };
  return { pooling, poolPrompt: config.include_prompt === false ? false : undefined };
}

/** A step that is not implemented is recorded rather than refused, since the model has other uses. */
export async function readEmbedding(
  folder: string,
  tokenizerConfig: Record<string, unknown>,
): Promise<EmbeddingOptions | undefined> {
  const modules = await readJson(folder, 'modules.json');
  if (modules === undefined) return undefined;
  if (!Array.isArray(modules) || !modules.every(isRecord))
    throw new Error(`The modules.json in ${folder} is not a list of modules. Download the model again.`);
  const kinds = modules.map(({ type }) => String(type).split('.').at(-1));
  const other = kinds.find((kind) => !['Transformer', 'Pooling', 'Normalize'].includes(String(kind)));
  const pooler = modules[kinds.indexOf('Pooling')];
  const reader = await readSettings(folder, 'sentence_bert_config.json');
  const { prompts, default_prompt_name: name } = await readSettings(folder, 'config_sentence_transformers.json');
  // A tokenizer with no limit states 1e30.
  const maxLength = [reader.max_seq_length, tokenizerConfig.model_max_length].find(Number.isSafeInteger);
  return {
    ...(pooler && (await readPooling(folder, pooler.path))),
    normalize: kinds.includes('Normalize'),
    maxLength: maxLength as number | undefined,
    prompts: (prompts ?? undefined) as EmbeddingOptions['prompts'],
    defaultPrompt: typeof name === 'string' ? name : undefined,
    lowercase: reader.do_lower_case === true || undefined,
    ...(other && { unsupported: `a ${other} module` }),
  };
}

/** The files from which `readEmbedding` gives these options, by their paths. */
export function embeddingFiles(embedding: EmbeddingOptions, dim: number, maxLength: number): Record<string, unknown> {
  const { pooling = 'mean', normalize, prompts = {}, defaultPrompt = null, poolPrompt = true } = embedding;
  const modules = ['Transformer', 'Pooling', ...(normalize ? ['Normalize'] : [])].map((kind, idx) => ({
    idx,
    name: String(idx),
    path: idx === 0 ? '' : `${idx}_${kind}`,
    type: `sentence_transformers.models.${kind}`,
  }));
  const flags = Object.fromEntries(poolings.map(([ours, , flag]) => [`pooling_mode_${flag}`, ours === pooling]));
  return {
    'modules.json': modules,
    '1_Pooling/config.json': { word_embedding_dimension: dim, ...flags, include_prompt: poolPrompt },
    'sentence_bert_config.json': {
      max_seq_length: Math.min(embedding.maxLength ?? maxLength, maxLength),
      do_lower_case: Boolean(embedding.lowercase),
    },
    'config_sentence_transformers.json': { prompts, default_prompt_name: defaultPrompt },
  };
}

/** Whether a model with one output is meant to have a sigmoid on it. Each release has said so in another place. */
export async function readScore(folder: string, config: Record<string, unknown>): Promise<'logit' | 'sigmoid'> {
  const named =
    (await readSettings(folder, 'config_sentence_transformers.json')).activation_fn ??
    (isRecord(config.sentence_transformers) ? config.sentence_transformers.activation_fn : undefined) ??
    config.sbert_ce_default_activation_function ??
    (config.problem_type === 'regression' ? 'Identity' : 'Sigmoid');
  const kind = String(named).split('.').at(-1);
  if (kind === 'Identity' || kind === 'Sigmoid') return kind === 'Sigmoid' ? 'sigmoid' : 'logit';
  throw new Error(`${folder} puts its score through ${describe(named)}. Only Identity and Sigmoid are supported.`);
}
