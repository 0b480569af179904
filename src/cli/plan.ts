/** Turns the flags of `train` into a model and its data: a new one, one to fine-tune, or a run to resume. */
import { existsSync } from 'node:fs';
import { resolve } from 'node:path';
import { TextModel } from '../api/text/text-model';
import { integer, parseOptions } from '../data/options';
import { type AnyModel, loadModel } from '../index';
import { resolveLoRA } from '../layers/lora';
import { transformerEntries } from '../models/config';
import { limitEntries, recipeEntries } from '../training/options';
import { isAutomatic } from './automatic';
import { flagName, pick, type TrainFlags } from './flags';
import { loadingOptions } from './loading';
import { blankRecord, type RunRecord, rankingKeys, readerKeys, recordOf, tokenizerKeys, withFiles } from './record';
import { isCausal, type Options, requireSame, Settings } from './settings';
import { type TaskName, taskFor, tasks } from './tasks';
import type { Job, Task } from './tasks/task';
import { tokenizerChoice } from './tasks/tokenizer';
import type { TuningFlags } from './tuning-commands';

export interface Plan {
  model: AnyModel;
  job: Job;
  run: RunRecord;
  fit: Options;
}

const always = () => true;

export class Planner {
  private readonly task: Task;
  private readonly settings: Settings;
  private readonly modelOptions: Options;
  private readonly fit: Options;
  /** The kind that `--model` names. Any other value of it is a folder. */
  private readonly kind?: AnyModel['kind'];
  private readonly from?: string;

  constructor(
    private readonly name: TaskName,
    private readonly file: string | undefined,
    private readonly flags: TrainFlags & TuningFlags,
  ) {
    const task = tasks[name];
    const modelKeys = [...Object.keys(transformerEntries), ...task.modelKeys].filter((key) => key !== 'attention');
    const fitKeys = [...Object.keys({ ...limitEntries, ...recipeEntries }), 'recompute', ...task.fitKeys];
    this.task = task;
    this.settings = new Settings(flags, [...modelKeys, ...fitKeys]);
    // `--set preset` belongs to the attention type.
    this.modelOptions = {
      ...this.settings.take(modelKeys.filter((key) => key !== 'seed')),
      ...pick(flags, ['preset']),
      ...(name === 'rec' && isAutomatic(flags) && { preset: 'auto' }),
    };
    this.fit = this.settings.take(fitKeys);
    this.kind = task.kinds.find((kind) => kind.toLowerCase() === flags.model?.toLowerCase());
    const folder = this.kind ? undefined : flags.model;
    if (folder !== undefined && flags.from !== undefined) throw new Error('Give one folder: --model or --from.');
    if (folder !== undefined && !existsSync(folder)) {
      const names = task.kinds.join(', ').toLowerCase();
      throw new Error(`--model must be ${names} or the folder of a model, but got "${folder}".`);
    }
    this.from = folder ?? flags.from;
  }

  /** A new model, or one to fine-tune. */
  start(): Promise<Plan> {
    return this.from === undefined ? this.create() : this.fineTune(this.from);
  }

  async resume(folder: string): Promise<Plan> {
    const { flags, fit } = this;
    const [table] = Object.keys(pick(flags, ['features', 'featureColumns']));
    if (table)
      throw new Error(`The run in ${folder} keeps the features that it began with. Leave out ${flagName(table)}.`);
    const model = await loadModel(folder, loadingOptions(flags));
    const saved = recordOf(model, folder);
    this.requireKind(model, folder);
    if (saved?.fineTuned) this.lengthAsWindow();
    else if (this.from !== undefined)
      throw new Error(`The run in ${folder} did not start --from a model. Leave that out.`);
    requireSame(this.modelOptions, model.describe().options, folder);
    this.requireSameAdapters(model, folder);
    const attention = this.settings.attentionFor(model);
    if (attention) {
      const layers = Array.isArray(attention) ? attention : model.config.attention.map(() => attention);
      requireSame({ attention: layers }, model.config, folder);
    }

    const run = this.record(saved ?? blankRecord(model.config.seed));
    if (saved) {
      requireSame(pick(flags, [...readerKeys, ...tokenizerKeys, 'kCore']), saved.data, folder);
      requireSame(pick(fit, ['seed']), saved, folder);
      if (!saved.data.test) requireSame(pick(flags, ['test']), saved.data, folder);
    }
    // The checkpoint has the titles already.
    const job = await this.task.read({ ...run, data: { ...run.data, titles: false } }, always);
    return { model, job, run, fit };
  }

  private async create(): Promise<Plan> {
    const { task, flags, fit } = this;
    const [loading] = Object.keys({ ...loadingOptions(flags), ...(this.adapterOptions() && { lora: true }) });
    if (loading)
      throw new Error(`${flagName(loading)} is for a model that is loaded. Give --from DIR, or leave it out.`);
    const kind = this.kind ?? task.kinds[0];
    const attention = this.settings.attention(isCausal(kind));
    const run = this.record({ ...blankRecord(0), data: task.tokenizer ? tokenizerChoice(flags, task.tokenizer) : {} });
    const job = await this.read(run);
    return { model: await job.create(kind, { ...this.modelOptions, attention, seed: run.seed }), job, run, fit };
  }

  private async fineTune(folder: string): Promise<Plan> {
    const [fixed] = Object.keys(pick(this.flags, tokenizerKeys));
    if (fixed) throw new Error(`${flagName(fixed)} does not apply: the model in ${folder} keeps its own tokenizer.`);
    this.lengthAsWindow();
    resolveLoRA(this.adapterOptions() ?? {});
    const base = this.settings.swapAttention(await loadModel(folder, loadingOptions(this.flags)));
    const run = this.record({ ...blankRecord(0), fineTuned: true });
    const job = await this.read(run);
    const model = job.adapt?.(base, this.modelOptions) ?? base;
    this.requireKind(model, folder);
    requireSame(this.modelOptions, model.describe().options, folder);
    return { model: this.withAdapters(model, folder), job, run, fit: { ...this.fit, seed: run.seed } };
  }

  /** The options of `withLoRA` that were given, if any flag asks for adapters. */
  private adapterOptions(): Options | undefined {
    const { lora, loraRank: rank, loraAlpha: alpha, loraTargets: targets } = this.flags;
    const options = pick({ rank, alpha, targets }, ['rank', 'alpha', 'targets']);
    return lora || Object.keys(options).length > 0 ? options : undefined;
  }

  /** It takes over `model`. Adapters that are there already are trained further. */
  private withAdapters(model: AnyModel, folder: string): AnyModel {
    const options = this.adapterOptions();
    if (!(options && model instanceof TextModel) || model.lora) {
      this.requireSameAdapters(model, folder);
      return model;
    }
    const adapted = model.withLoRA(options);
    model.dispose();
    return adapted;
  }

  private requireSameAdapters(model: AnyModel, folder: string): void {
    const options = this.adapterOptions();
    if (!options) return;
    const lora = model instanceof TextModel && model.lora;
    if (!lora) throw new Error(`The run in ${folder} trains all weights. Leave out --lora, or start a new run.`);
    requireSame(pick(resolveLoRA(options), Object.keys(options)), lora, folder);
  }

  private read(run: RunRecord): Promise<Job> {
    return this.task.read(
      { ...run, data: { ...run.data, ...pick(this.flags, ['titles', 'features', 'featureColumns']) } },
      always,
    );
  }

  /** `base` with what the flags add to it. */
  private record(base: RunRecord): RunRecord {
    const { file, flags, fit } = this;
    const { seed } = parseOptions('Model.fit', { seed: integer(0) }, { seed: fit.seed ?? base.seed });
    const test = flags.test === undefined ? undefined : { test: resolve(flags.test) };
    const located = withFiles(base, file, flags);
    const earlier = flags.resume ? base.asked : [];
    return {
      ...located,
      seed,
      ...(this.name === 'rec' && earlier && { asked: [...new Set([...earlier, ...Object.keys(fit)])] }),
      data: { ...located.data, ...pick(flags, [...readerKeys, 'kCore']), ...test },
      protocol: { ...base.protocol, ...pick({ ...flags, ...fit }, [...rankingKeys, 'length', 'maskRate']) },
    };
  }

  /** A loaded model's own length is fixed, so there `--max-length` sets the training windows. */
  private lengthAsWindow(): void {
    if (!this.task.fitKeys.includes('length') || this.modelOptions.maxLength === undefined) return;
    this.fit.length ??= this.modelOptions.maxLength;
    delete this.modelOptions.maxLength;
  }

  private requireKind(model: AnyModel, folder: string): void {
    if (taskFor(model) !== this.name)
      throw new Error(
        `${folder} holds a ${model.kind}, which is for "train ${taskFor(model)}", not "train ${this.name}".`,
      );
    if (this.kind && this.kind !== model.kind)
      throw new Error(`${folder} holds a ${model.kind}, not a ${this.kind}. Leave out --model.`);
  }
}
