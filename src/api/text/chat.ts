import { describe } from '../../data/options';
import { type ChatMessage, checkMessages } from '../../data/tokenizers/chat-template';
import { Conversation } from '../../inference/conversation';
import type { ContextPolicy } from '../../inference/policy';
import { type GeneratedPiece, type Generation, joinPieces, type SamplingOptions } from './generation';

/** What a chat needs of its model. */
export interface Speaker<Options> {
  maxLength: number;
  /** The tokens in the prompt for these messages, or 0 if the options have their own way with a long one. */
  promptLength(messages: readonly ChatMessage[], options: Options): number;
  stream(policy: ContextPolicy, messages: readonly ChatMessage[], options: Options): AsyncGenerator<GeneratedPiece>;
}

/** A conversation with a model, which reads only what is new in each turn. `CausalLM.chat` starts one. */
export class Chat<Options extends SamplingOptions = SamplingOptions> {
  /** Every turn so far. It is yours to save, or to change between turns. */
  readonly messages: ChatMessage[];
  private readonly conversation = new Conversation();
  private replying = false;

  /** @internal */
  constructor(
    private readonly speaker: Speaker<Options>,
    messages: readonly ChatMessage[],
    private readonly options: Options,
  ) {
    checkMessages(messages);
    this.messages = [...messages];
  }

  /** Adds a message, by default the user's, and the model's reply. The options are for this turn alone. */
  async send(message: string | ChatMessage, options?: Options): Promise<Generation> {
    return (await joinPieces(this.stream(message, options)))[0];
  }

  /** `send`, a token at a time. A reply that is cut short is kept as far as it got; with none, the turn is not kept. */
  async *stream(message: string | ChatMessage, options?: Options): AsyncGenerator<GeneratedPiece> {
    if (this.replying) throw new Error('This chat is still replying. Wait for that, or start another with chat().');
    if (typeof message !== 'string' && typeof message?.role !== 'string')
      throw new Error(`Expected a text or { role, content } to send, but got ${describe(message)}.`);
    const turn = typeof message === 'string' ? { role: 'user', content: message } : message;
    const settings = { ...this.options, ...options };
    let [content, answered] = ['', false];
    this.replying = true;
    try {
      const fitting = this.latest([...this.messages, turn], settings);
      for await (const piece of this.speaker.stream(this.conversation, fitting, settings)) {
        content += piece.text;
        answered ||= piece.stopped !== 'aborted';
        yield piece;
      }
    } finally {
      this.replying = false;
      if (answered) this.messages.push(turn, { role: 'assistant', content });
    }
  }

  /** Frees the cache. A later turn reads the conversation again. */
  dispose(): void {
    this.conversation.dispose();
  }

  /**
   * The system messages, and the latest turns that leave room for a reply. The cut falls on a multiple of a quarter of
   * `maxLength`, so that it stays put for several turns and the cache goes on serving.
   */
  private latest(messages: readonly ChatMessage[], options: Options): readonly ChatMessage[] {
    const { maxLength, promptLength } = this.speaker;
    const quarter = Math.ceil(maxLength / 4);
    const whole = promptLength(messages, options);
    const excess = whole + Math.min(options.maxTokens ?? quarter, quarter) - maxLength;
    if (excess <= 0) return messages;
    const from = (start: number) => messages.filter(({ role }, i) => i >= start || role === 'system');
    const starts = [...messages.keys()].filter((i) => messages[i].role === 'user');
    const wanted = whole - Math.ceil(excess / quarter) * quarter;
    let [low, high] = [0, starts.length - 1];
    while (low < high) {
      const middle = (low + high) >> 1;
      if (promptLength(from(starts[middle]), options) <= wanted) high = middle;
      else low = middle + 1;
    }
    return from(starts[low] ?? 0);
  }
}
