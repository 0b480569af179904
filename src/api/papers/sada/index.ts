import { flag, instance, integer, parseOptions } from '../../../data/options';
import { atLocation, filesOf, type ModelLocation } from '../../../data/storage/held';
import { isRecord } from '../../../data/storage/storage';
import * as v from '../../../data/valibot';
import { Pace, ReadAborted } from '../../../inference/pace';
import {
  absorbInPieces,
  type Reading,
  readingPolicy,
  recall,
  Stream,
  withStreamedFeatures,
} from '../../../inference/sada';
import * as tf from '../../../kernels/tf';
import { Parameters } from '../../../layers/parameters';
import { Adapters } from '../../../layers/sada/adapters';
import { type ByLayer, featureHooks, isRecurrent, withLayers } from '../../../layers/sada/features';
import { fromSaved, resolveOptions, type SADAConfig, type SADAOptions, toSaved } from '../../../layers/sada/options';
import { absorbPrefixes, slidingPass } from '../../../models/sada';
import { type Description, readCheckpoint, readSavedRun, toHost, writeCheckpoint } from '../../../training/checkpoint';
import type { Objective } from '../../../training/objective';
import {
  fingerprintOfExamples,
  type Student,
  slidingObjective,
  taskObjective,
} from '../../../training/objectives/sada';
import type { Corpus, TokenMetrics } from '../../../training/objectives/tokens';
import type { FitOptions, FitReport } from '../../../training/options';
import { onFirstRank } from '../../../training/ranks/world';
import { prepareRun } from '../../../training/run';
import { train } from '../../../training/trainer';
import { type Weights, weightsFromHost } from '../../model';
import type { CausalLM, GenerateOptions, LanguageData } from '../../text/causal-lm';
import { type GeneratedPiece, type Generation, joinPieces, samplingEntries } from '../../text/generation';
import type { TextInput } from '../../text/text-model';
import { architectureOf, fingerprintOf, requireAdaptable, requireArchitecture, requirePositions } from './base';
import {
  encodeExamples,
  requireSomeLoss,
  type SADAExample,
  type SADAFitOptions,
  type SADAMetrics,
  slidingStage,
  taskStage,
} from './data';
import { SADAMemory } from './memory';
import { scoreTask, scoreText } from './scores';

export interface SADAGenerateOptions extends Omit<GenerateOptions, 'overflow' | 'context' | 'draft'> {
  /** An absorbed context that the prompts follow. They then stay in view whole, with all that is generated. */
  memory?: SADAMemory;
}

const memoryEntry = v.optional(instance<SADAMemory>((value) => value instanceof SADAMemory, 'the result of absorb'));
type ReadingOptions = Pick<GenerateOptions, 'signal' | 'onProgress'>;
const readingEntries = { signal: samplingEntries.signal, onProgress: samplingEntries.onProgress };

/** Runs a long read, which rejects with the signal's reason if that fires. */
async function paced<T>({ signal, onProgress }: ReadingOptions, read: (pace: Pace) => Promise<T>): Promise<T> {
  signal?.throwIfAborted();
  return read(new Pace(() => Boolean(signal?.aborted), onProgress)).catch((error) => {
    throw error instanceof ReadAborted ? signal?.reason : error;
  });
}

/**
 * Adapters that let a frozen language model read any length of text through a short window, by turning what leaves
 * the window into updates of its weights. Until they are trained, the result is the plain windowed model.
 * The base model is borrowed, and never changed.
 */
export class SADA {
  readonly kind = 'SADA';
  readonly base: CausalLM;
  /** The options with every default filled in. */
  readonly config: Readonly<SADAConfig>;
  /** Any JSON of your own. It is saved and loaded with the adapters. */
  metadata: Record<string, unknown> = {};
  /** @internal */
  readonly parameters: Parameters;
  /** @internal */
  readonly adapters: Adapters;
  /** The fingerprint of the base's weights when the adapters last trained. */
  private trainedOn?: string;
  private revision = Symbol();
  private readonly given: SADAOptions;

  constructor(base: CausalLM, options?: SADAOptions);
  /** @internal */
  constructor(base: CausalLM, options: SADAOptions, weights: Weights);
  constructor(base: CausalLM, options: SADAOptions = {}, weights?: Weights) {
    requireAdaptable(base);
    this.base = base;
    this.config = resolveOptions(options, base.config);
    this.given = Object.fromEntries(Object.entries(options).filter(([, value]) => value !== undefined));
    this.parameters = new Parameters({ seed: this.config.seed, source: weights?.take });
    try {
      this.adapters = new Adapters(this.parameters, this.config, base.weights);
      weights?.finish?.();
    } catch (error) {
      this.dispose();
      throw error;
    }
  }

  /**
   * Opens saved adapters on the model that they were trained on. Any other is refused, unless it differs only in the
   * values of its weights and `otherWeights` is true.
   */
  static async load(location: ModelLocation, base: CausalLM, options: { otherWeights?: boolean } = {}): Promise<SADA> {
    const { otherWeights } = parseOptions('SADA.load', { otherWeights: v.optional(flag(), false) }, options);
    requireAdaptable(base);
    const { folder, saved } = await atLocation('SADA.load', location, async (folder) => ({
      folder,
      saved: await readCheckpoint(folder),
    }));
    if (saved.kind !== 'SADA')
      throw new Error(`${folder} holds a ${saved.kind}, not SADA adapters. Open it with loadModel.`);
    const { base: recorded, ...own } = saved.options;
    const trainedOn = requireArchitecture(base, recorded, folder);
    if (!otherWeights && trainedOn !== (await fingerprintOf(base))) {
      throw new Error(
        `The adapters in ${folder} were trained on a base model with other weights. Load them on that one, or pass otherWeights: true.`,
      );
    }
    const sada = new SADA(base, fromSaved(own), weightsFromHost(saved.weights, folder));
    sada.metadata = saved.metadata;
    sada.trainedOn = trainedOn;
    return sada;
  }

  /** The adapters' variables by name. The base model's are not among them. */
  get weights(): ReadonlyMap<string, tf.Variable> {
    return this.parameters.all;
  }

  get parameterCount(): number {
    return this.parameters.size;
  }

  /**
   * Stage I, for streaming: teaches the windowed model to match the base model with its full context.
   * `length` is the tokens in a training sequence. Default: four windows, at most the base's `maxLength`.
   */
  async fit(data: LanguageData, options: SADAFitOptions & { length?: number } = {}): Promise<FitReport> {
    await this.follow(options);
    const stage = slidingStage(this.config, this.base, options);
    const { settings, run } = await this.prepare(stage, options);
    requireSomeLoss(settings);
    const [training, heldOut] = this.base.corpora(data, settings.length ?? stage.length, settings.validation);
    let longest = 0;
    for (let i = 0; i < training.size; i++) longest = Math.max(longest, training.example(i).input.length);
    requirePositions(this.base, longest);
    if (longest <= this.config.window) {
      throw new Error(
        `SADA.fit: sequences of ${longest} tokens never leave a window of ${this.config.window}. Use a larger "length" or a smaller "window".`,
      );
    }
    const objective = slidingObjective(this.base.network, this.config, this.student, training, settings);
    return run(objective, heldOut?.fingerprint ?? '', heldOut && (() => this.score(heldOut)));
  }

  /** Stage II, for `absorb`: teaches the model to predict each target from its prompt and its absorbed context. */
  async fitTask(examples: readonly SADAExample[], options: SADAFitOptions = {}): Promise<FitReport> {
    await this.follow(options);
    const { settings, run } = await this.prepare(taskStage(this.base), options);
    requireSomeLoss(settings);
    const training = encodeExamples(this.base, examples);
    const heldOut = training.splice(training.length - Math.ceil(settings.validation * training.length));
    if (training.length === 0)
      throw new Error('SADA.fitTask: "validation" leaves no example to train on. Give more examples.');
    const objective = taskObjective(this.base.network, this.adapters, training, settings);
    const measure = heldOut.length > 0 ? () => scoreTask(this.base.network, this.adapters, heldOut) : undefined;
    return run(objective, fingerprintOfExamples(heldOut), measure);
  }

  /**
   * Loss, perplexity and accuracy of a text that is streamed through the window, or read after a `memory`.
   * With `length`, the text is cut into sequences of that many tokens, and each starts afresh.
   */
  async evaluate(
    data: LanguageData,
    options: { length?: number; memory?: SADAMemory } & ReadingOptions = {},
  ): Promise<SADAMetrics> {
    const entries = { length: v.optional(integer()), memory: memoryEntry, ...readingEntries };
    const { length, memory, ...reading } = parseOptions('SADA.evaluate', entries, options);
    const input = memory && typeof data === 'string' ? this.base.encode(data, false) : data;
    const [corpus] = this.base.corpora(input, length ?? Number.MAX_SAFE_INTEGER);
    const metrics = await paced(reading, (pace) => this.score(corpus, memory, pace));
    return length ? { ...metrics, protocol: `${metrics.protocol}, afresh every ${length}` } : metrics;
  }

  /** Loss, perplexity and accuracy of the targets, each after its prompt and its absorbed context. */
  async evaluateTask(examples: readonly SADAExample[]): Promise<TokenMetrics> {
    this.requireUsable();
    return scoreTask(this.base.network, this.adapters, encodeExamples(this.base, examples));
  }

  /** Reads a context with the base model, in one full pass, into a memory. The caller disposes it. */
  absorb(context: TextInput): SADAMemory {
    const tokens = this.contextIds(context);
    const memory = new SADAMemory(tokens.length, this.revision);
    withLayers((features) => {
      const options = { hooks: featureHooks(this.config, features), layers: Math.max(...this.config.layers) + 1 };
      tf.tidy(() => void this.base.network.body.forward([tokens], options));
      absorbPrefixes(this.adapters, { sequences: [tokens], features, lengths: [tokens.length] }, memory.layers);
    });
    return memory;
  }

  /** `absorb` for a long context: it lets timers run, reports progress and can be stopped. */
  async absorbAsync(context: TextInput, options: ReadingOptions = {}): Promise<SADAMemory> {
    const reading = parseOptions('SADA.absorbAsync', readingEntries, options);
    const tokens = this.contextIds(context);
    const memory = new SADAMemory(tokens.length, this.revision);
    try {
      await paced(reading, (pace) =>
        absorbInPieces(this.base.network, this.adapters, tokens, { memories: memory.layers, pace }),
      );
    } catch (error) {
      memory.dispose();
      throw error;
    }
    return memory;
  }

  /** Continues a prompt of any length with a bounded cache, or a short one that follows a `memory`. */
  async generate(prompt: TextInput, options: SADAGenerateOptions = {}): Promise<Generation> {
    return (await this.generateBatch([prompt], options))[0];
  }

  /** Continues several prompts at once. They may differ in length. */
  async generateBatch(prompts: readonly TextInput[], options: SADAGenerateOptions = {}): Promise<Generation[]> {
    return joinPieces(this.streamBatch(prompts, options));
  }

  /** `generate`, a token at a time. Leaving the loop early ends generation and frees its state. */
  stream(prompt: TextInput, options: SADAGenerateOptions = {}): AsyncGenerator<GeneratedPiece> {
    return this.streamBatch([prompt], options);
  }

  /** `generateBatch`, a token at a time. */
  async *streamBatch(prompts: readonly TextInput[], options: SADAGenerateOptions = {}): AsyncGenerator<GeneratedPiece> {
    parseOptions('SADA.generate', { ...samplingEntries, memory: memoryEntry }, options);
    const { memory, ...sampling } = options;
    const policy = readingPolicy((batch, longest) => this.open(batch, longest, memory));
    const inputs = memory && Array.isArray(prompts) ? prompts.map((prompt) => this.afterMemory(prompt)) : prompts;
    yield* this.base.streamThrough(policy, inputs, sampling);
  }

  /** Writes the adapters alone, to a folder that `SADA.load` opens. */
  async save(folder: string): Promise<void> {
    this.requireUsable();
    const description = this.describe(this.trainedOn ?? (await fingerprintOf(this.base)));
    await onFirstRank('saving a model', async () =>
      writeCheckpoint(folder, { ...description, weights: await toHost(this.weights) }),
    );
  }

  /** What `save` writes, as `File` objects to download or upload. Loading takes them as they are. */
  toFiles(): Promise<File[]> {
    return filesOf((folder) => this.save(folder));
  }

  /** Frees the adapters, and not the base model. */
  dispose(): void {
    this.parameters.dispose();
  }

  private readonly student: Student = (sequences, hooks) => {
    const { network } = this.base;
    const pass = (features?: ByLayer) =>
      slidingPass(network.body, this.adapters, sequences, { features, hooks }).hidden;
    return isRecurrent(this.config) ? withStreamedFeatures(network, this.adapters, sequences, pass) : pass();
  };

  private describe(baseWeights: string): Description {
    const base = { architecture: architectureOf(this.base), weights: baseWeights };
    return { kind: this.kind, options: { ...toSaved(this.config), base }, metadata: this.metadata, files: {} };
  }

  /** Untrained adapters that resume a run take from it the options that they were not given, as defaults may change. */
  private async follow(options: FitOptions): Promise<void> {
    this.requireUsable();
    const folder = options?.resume === true ? options.out : options?.resume;
    if (this.trainedOn || !folder || typeof folder !== 'string') return;
    const saved = await readSavedRun(folder);
    const { base: recorded, ...own } = saved.options;
    if (saved.kind !== this.kind || !isRecord(recorded) || recorded.weights !== (await fingerprintOf(this.base)))
      return;
    const resolve = (more?: SADAOptions) => resolveOptions({ ...fromSaved(own), ...more }, this.base.config);
    const isSaved = (config: SADAConfig) =>
      Object.entries(resolve()).every(([key, value]) => `${value}` === `${config[key as keyof SADAConfig]}`);
    if (isSaved(this.config) || !isSaved(resolve(this.given))) return;
    const { config, parameters, adapters } = new SADA(this.base, resolve());
    this.parameters.dispose();
    Object.assign(this, { config, parameters, adapters, revision: Symbol() });
  }

  /** Checks a stage's options, and gives the function that trains under them. */
  private async prepare<Entries extends v.ObjectEntries>(
    stage: { entries: Entries; defaults: FitOptions },
    given: FitOptions,
  ) {
    const baseWeights = await fingerprintOf(this.base);
    const trainable = { parameters: this.parameters, describe: () => this.describe(baseWeights) };
    const defaults = { seed: this.config.seed, ...stage.defaults };
    const { settings, resumed } = await prepareRun(trainable.describe(), stage.entries, defaults, given);
    const run = (objective: Objective, heldOutFingerprint: string, measure?: () => Promise<TokenMetrics>) => {
      const fingerprint = objective.fingerprint + heldOutFingerprint;
      const validate = measure && (() => measure().then((metrics) => ({ score: -metrics.loss, metrics })));
      const start = () => {
        this.trainedOn = baseWeights;
        this.revision = Symbol();
      };
      return train(trainable, { ...objective, fingerprint, start, validate }, settings, resumed);
    };
    return { settings, run };
  }

  private requireUsable(): void {
    if (this.weights.size === 0) throw new Error('These adapters are disposed.');
    requireAdaptable(this.base);
  }

  /** @param longest The most tokens that a sequence will read. */
  private open(batch: number, longest: number, memory?: SADAMemory): Reading {
    this.requireUsable();
    requirePositions(this.base, (memory?.tokens ?? 0) + longest);
    if (!memory) return new Stream(this.base.network, this.adapters, batch);
    if (memory.bytes === 0) throw new Error('SADA: this memory is disposed. Absorb the context again.');
    if (memory.madeBy !== this.revision)
      throw new Error('SADA: this memory is from other adapters, or from before training. Absorb the context again.');
    return recall(this.base.network, this.adapters, batch, { memory: memory.layers, start: memory.tokens });
  }

  private contextIds(context: TextInput): Int32Array {
    this.requireUsable();
    const ids = this.base.encode(context);
    if (ids.length === 0) throw new Error('SADA: a context to absorb needs at least one token.');
    requirePositions(this.base, ids.length);
    return ids;
  }

  /** Without special tokens, since the context had the start token. */
  private afterMemory(prompt: TextInput): Int32Array {
    const ids = this.base.encode(prompt, false);
    if (ids.length > 0) return ids;
    throw new Error(
      'SADA: a prompt that follows a memory needs at least one token. Leave the end of the context to it.',
    );
  }

  private score(corpus: Corpus, memory?: SADAMemory, pace?: Pace): Promise<SADAMetrics> {
    const { window, stride } = this.config;
    const how = memory ? `after a memory of ${memory.tokens} tokens` : `window ${window}, stride ${stride}`;
    const open = (batch: number, longest: number) => this.open(batch, longest, memory);
    return scoreText(this.base.network, corpus, `next token, ${how}`, open, pace);
  }
}
