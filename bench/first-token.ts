import { CausalLM, type CausalLMOptions, type ContextConfig } from 'longspan';
import { awaitCalls, type Repeats } from './measure';
import type { NodeContender } from './workload';

export interface FirstTokenCase extends Repeats {
  /** The vocabulary is always 512. */
  model: CausalLMOptions;
  length: number;
}

/** The time that a model with random weights takes to read a prompt and choose one token. */
export function firstToken(name: string, settings: FirstTokenCase, context?: ContextConfig): NodeContender {
  const { length } = settings;
  return {
    name,
    async measure() {
      const model = new CausalLM({ ...settings.model, vocabularySize: 512 });
      const prompt = Array.from({ length }, (_, i) => (i * i) % 509);
      return { seconds: await awaitCalls(() => model.generate(prompt, { maxTokens: 1, context }), settings) };
    },
  };
}
