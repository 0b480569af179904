/** The way of sampling that a model's authors recommend, from its generation_config.json. */

/** A value that Transformers would refuse or ignore is left out, since it must not keep the model from loading. */
export function chatDefaultsOf(config: Record<string, unknown>): Record<string, number> | undefined {
  const number = (key: string, isValid: (value: number) => boolean) => {
    const value = config[key];
    return typeof value === 'number' && isValid(value) ? value : undefined;
  };
  const isCount = (value: number) => Number.isSafeInteger(value) && value > 0;
  const isShare = (value: number) => value > 0 && value <= 1;
  const sampling = config.do_sample === true && {
    temperature: number('temperature', (value) => value >= 0) ?? 1,
    // Transformers samples among 50 tokens unless told otherwise, and 0 turns that off.
    topK: config.top_k === undefined ? 50 : number('top_k', isCount),
    topP: number('top_p', isShare),
    minP: number('min_p', isShare),
  };
  const all = {
    ...sampling,
    repetitionPenalty: number('repetition_penalty', (value) => value > 0),
    maxTokens: number('max_new_tokens', isCount),
  };
  const given = Object.entries(all).filter((entry): entry is [string, number] => entry[1] !== undefined);
  return given.length > 0 ? Object.fromEntries(given) : undefined;
}

/** The keys from which `chatDefaultsOf` gives these. */
export function samplingKeys(defaults: Record<string, number | undefined>): Record<string, unknown> {
  const { temperature, topK, topP, minP, repetitionPenalty, maxTokens } = defaults;
  const samples = temperature === undefined ? (topK ?? topP ?? minP) !== undefined : temperature > 0;
  return {
    ...(samples && { do_sample: true, temperature, top_k: topK ?? 0, top_p: topP, min_p: minP }),
    repetition_penalty: repetitionPenalty,
    max_new_tokens: maxTokens,
  };
}
