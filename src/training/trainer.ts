/** The training loop. Under `mpirun` every rank runs it, and they take every decision from figures that they share. */

import { Hash } from '../data/hash';
import { deriveSeed, Random } from '../data/random';
import { tensorOf } from '../kernels/compact';
import { withRecomputation } from '../kernels/recompute';
import * as tf from '../kernels/tf';
import type { Parameters } from '../layers/parameters';
import { readAndDispose } from '../ops/read';
import { type Description, prepareFolder, toHost, writeCheckpoint } from './checkpoint';
import { Gradients } from './gradients';
import type { Objective } from './objective';
import { learningRateAt, Optimizer } from './optimizer';
import type { EpochReport, FitReport, FitSettings, StepReport } from './options';
import { Progress } from './progress';
import { type StepSums, sumOverRanks, tensorsOf } from './ranks/sum-gradients';
import { gatherValues, onAnyRank, onFirstRank, requireAgreement, world } from './ranks/world';
import { type Position, type Resumed, savedSettings } from './run';

export interface Trainable {
  readonly parameters: Parameters;
  describe(): Description;
}

type Weights = Map<string, tf.Tensor>;

const newEpoch = () => ({ steps: 0, loss: 0, count: 0, seconds: 0 });
const prefixed = (prefix: string, tensors: Weights) =>
  [...tensors].map(([name, tensor]): [string, tf.Tensor] => [prefix + name, tensor]);

/** Lets timers, signals and a page's rendering run. */
export const breathe = () => new Promise((resolve) => (globalThis.setImmediate ?? setTimeout)(resolve));

export async function train(
  model: Trainable,
  objective: Objective,
  settings: FitSettings,
  resumed?: Resumed,
): Promise<FitReport> {
  const trainer = new Trainer(model, objective, settings, resumed ? (resumed.position.ranks ?? 1) : world().size);
  try {
    await onFirstRank('the start of training', async () => {
      if (settings.out !== undefined) await prepareFolder(settings.out);
    });
    if (resumed) trainer.restore(resumed);
    if (world().size > 1) await trainer.requireSameStart();
    objective.start?.();
    return await trainer.run();
  } finally {
    trainer.dispose();
  }
}

class Trainer {
  private readonly variables: Map<string, tf.Variable>;
  private readonly optimizer: Optimizer;
  /** Over all ranks. */
  private readonly batchSize: number;
  private readonly stepsPerEpoch: number;
  private readonly stepLimit: number;
  /** When the run would have begun, had it never been interrupted. */
  private origin = 0;
  private position: Position = { step: 0, current: newEpoch(), epochs: [] };
  /** The weights of `position.best`. */
  private best: Weights = new Map();
  private progress?: Progress;

  constructor(
    private readonly model: Trainable,
    private readonly objective: Objective,
    private readonly settings: FitSettings,
    ranks: number,
  ) {
    this.variables = model.parameters.trainable();
    if (this.variables.size === 0)
      throw new Error('There is nothing to train: the model is disposed, or all its weights are frozen.');
    this.optimizer = new Optimizer(this.variables, settings);
    if (ranks > 1) this.position.ranks = ranks;
    this.batchSize = settings.batchSize * ranks;
    this.stepsPerEpoch = Math.ceil(objective.size / (this.batchSize * settings.accumulate));
    this.stepLimit = Math.min(settings.maxSteps ?? Infinity, (settings.epochs ?? Infinity) * this.stepsPerEpoch);
  }

  async run(): Promise<FitReport> {
    const { settings, position } = this;
    const earlier = [...position.epochs, position.current].reduce((sum, { seconds }) => sum + seconds, 0);
    this.origin = performance.now() - 1000 * (position.seconds ?? earlier);
    this.readClock();
    this.progress = new Progress(
      world().rank === 0 && settings.progress,
      position.step,
      () => this.lastStep(),
      settings.patience > 0 && Boolean(this.objective.validate),
    );
    let order: Int32Array | undefined;
    while (!this.reasonToStop()) {
      order ??= new Random(deriveSeed(settings.seed, 'shuffle', position.epochs.length)).permutation(
        this.objective.size,
      );
      const report = await this.step(order);
      this.readClock();
      this.progress.step(report);
      await settings.onStep?.(report);
      if (position.current.steps === this.stepsPerEpoch) {
        order = undefined;
        await this.finishEpoch();
      } else if (settings.saveEvery && position.step % settings.saveEvery === 0) {
        await this.save(this.best);
      }
      await breathe();
    }
    return this.finish();
  }

  /** Every rank takes the first one's time. */
  private readClock(): void {
    const timed = this.settings.maxSeconds !== undefined;
    const seconds = (performance.now() - this.origin) / 1000;
    this.position.seconds = timed ? gatherValues('a training step', seconds)[0] : undefined;
  }

  /** With a limit on time, this is where the pace so far leads. */
  private lastStep(): number {
    const { step, seconds } = this.position;
    const { maxSeconds } = this.settings;
    return Math.min(
      this.stepLimit,
      maxSeconds && seconds && step ? Math.ceil((step * maxSeconds) / seconds) : Infinity,
    );
  }

  private reasonToStop(): FitReport['stopped'] | undefined {
    const { epochs = Infinity, maxSteps = Infinity, maxSeconds = Infinity, patience, signal } = this.settings;
    const { step, seconds = 0, best, epochs: done } = this.position;
    if (done.length >= epochs) return 'epochs';
    if (step >= maxSteps) return 'max-steps';
    if (seconds >= maxSeconds && step > 0) return 'max-seconds';
    if (patience > 0 && best && done.length - best.epoch >= patience) return 'patience';
    return onAnyRank('a training step', Boolean(signal?.aborted)) ? 'aborted' : undefined;
  }

  private async step(order: Int32Array): Promise<StepReport> {
    const { settings, position } = this;
    const started = performance.now();
    const [step, epoch] = [position.step + 1, position.epochs.length + 1];
    const learningRate = learningRateAt(step, Math.max(step, this.lastStep()), settings);
    const size = this.batchSize * settings.accumulate;
    const examples = order.subarray(position.current.steps * size, (position.current.steps + 1) * size);

    const own = this.ownSums(examples, step);
    const sums = world().size > 1 ? await sumOverRanks(own, this.variables) : own;
    const { gradients, loss, count } = sums;
    let figures: tf.Tensor;
    try {
      figures = tf.tidy(() => tf.stack([loss, this.optimizer.update(gradients, loss, count, step, learningRate)]));
    } finally {
      tf.dispose(tensorsOf(sums));
    }
    const [sum, gradientNorm] = await readAndDispose(figures);

    if (!Number.isFinite(sum + gradientNorm)) {
      const kept = settings.out ? `, and any checkpoint in ${settings.out} is the last good one` : '';
      throw new Error(
        `Training stopped at step ${step} (epoch ${epoch}) because the ${Number.isFinite(sum) ? 'gradient' : 'loss'} is not finite. ` +
          `That step was not applied${kept}. Try a learningRate below ${settings.learningRate}, or more warmupSteps.`,
      );
    }
    const { current } = position;
    position.step = step;
    position.current = {
      steps: current.steps + 1,
      loss: current.loss + sum,
      count: current.count + count,
      seconds: current.seconds + (performance.now() - started) / 1000,
    };
    return { step, epoch, loss: sum / count, learningRate, gradientNorm };
  }

  /** This rank's share of each of a step's batches. The caller disposes the tensors. */
  private ownSums(examples: Int32Array, step: number): StepSums {
    const { rank, size } = world();
    const gradients = new Gradients(this.variables);
    let count = 0;
    const [total] = tf.tidy(() => {
      let total = tf.scalar(0);
      for (let start = 0; start < examples.length; start += this.batchSize) {
        const batch = examples.subarray(start, start + this.batchSize);
        const share = { index: rank, parts: Math.min(size, batch.length) };
        if (share.index >= share.parts) continue;
        const random = new Random(deriveSeed(this.settings.seed, 'batch', step, start));
        const sum = gradients.add((read) => {
          const loss = withRecomputation(Boolean(this.settings.recompute), () =>
            this.objective.loss(batch, random, read, share),
          );
          count += loss.count;
          return loss.sum;
        });
        total = tf.add(total, sum);
      }
      return tensorsOf({ gradients, loss: total, count });
    });
    return { gradients, loss: total as tf.Scalar, count };
  }

  /** The epoch under way as it stands, and its score if that is the best so far. */
  private async summarise(validate: boolean): Promise<{ report: EpochReport; record?: number }> {
    const { step, current, epochs, best } = this.position;
    const result = validate ? await this.objective.validate?.() : undefined;
    if (result && !Number.isFinite(result.score)) {
      throw new Error(
        `Training stopped after step ${step} because the validation score is not finite. Try a lower learningRate.`,
      );
    }
    const report = {
      epoch: epochs.length + 1,
      step,
      loss: current.loss / current.count,
      seconds: current.seconds,
      ...(result && { validation: result.metrics }),
    };
    this.progress?.epoch(report);
    return { report, record: result && result.score > (best?.score ?? -Infinity) ? result.score : undefined };
  }

  private async finishEpoch(): Promise<void> {
    const { report, record } = await this.summarise(true);
    this.position.epochs.push(report);
    this.position.current = newEpoch();
    this.readClock();
    if (record !== undefined) {
      this.position.best = { epoch: report.epoch, score: record };
      tf.dispose([...this.best.values()]);
      this.best = new Map([...this.variables].map(([name, variable]) => [name, tf.clone(variable)]));
    }
    await this.save(this.best);
    await this.settings.onEpoch?.(report);
  }

  // A partial epoch is reported and may give the final weights, but it leaves the position alone: a resumed run has
  // to make the same choices as one that never stopped.
  private async finish(): Promise<FitReport> {
    const { settings, position } = this;
    const stopped = this.reasonToStop() ?? 'epochs';
    const partial = position.current.steps > 0 ? await this.summarise(stopped !== 'aborted') : undefined;
    const latestWins = partial?.record !== undefined;
    const final = latestWins || !settings.keepBest ? new Map() : this.best;
    const amended = stopped !== 'aborted' && (await this.finishObjective(final));
    if (amended || partial || position.step === 0 || settings.resume) await this.save(final);
    if (partial) await settings.onEpoch?.(partial.report);
    this.assign(final);
    return {
      backend: tf.getBackend(),
      seed: settings.seed,
      epochs: [...position.epochs, ...(partial ? [partial.report] : [])],
      steps: position.step,
      stopped,
      bestEpoch: settings.keepBest ? (latestWins ? partial.report.epoch : position.best?.epoch) : undefined,
    };
  }

  /** Whether there was anything to do. The latest weights are put back, since a checkpoint has to hold them. */
  private async finishObjective(final: Weights): Promise<boolean> {
    if (!this.objective.finish) return false;
    const latest = new Map([...this.variables].map(([name, variable]) => [name, tf.clone(variable)]));
    try {
      this.assign(final);
      await this.objective.finish();
    } finally {
      this.assign(latest);
      tf.dispose([...latest.values()]);
    }
    return true;
  }

  private assign(weights: Weights): void {
    for (const [name, values] of weights) this.variables.get(name)?.assign(values);
  }

  /** @param preferred Weights that the saved model should have in place of the latest. */
  private save(preferred: Weights): Promise<void> {
    return onFirstRank('saving a checkpoint', () => this.write(preferred));
  }

  private async write(preferred: Weights): Promise<void> {
    const { model, settings, position } = this;
    if (settings.out === undefined) return;
    const weights = await toHost(new Map([...model.parameters.all, ...(settings.keepBest ? preferred : [])]), true);
    const tensors = await toHost([
      ...prefixed('latest.', this.variables),
      ...prefixed('best.', this.best),
      ...this.optimizer.moments,
    ]);
    const run = { settings: savedSettings(settings), data: this.objective.fingerprint, position };
    await writeCheckpoint(settings.out, { ...model.describe(), weights }, { run, tensors });
  }

  /** Only gradients pass between ranks, so any difference at the start would stay. */
  async requireSameStart(): Promise<void> {
    const weights = new Hash();
    for (const variable of this.model.parameters.all.values()) weights.floats(await variable.data<'float32'>());
    requireAgreement('training', {
      'model options': this.model.describe().options,
      data: this.objective.fingerprint,
      options: Object.entries(savedSettings(this.settings)).sort(),
      checkpoints: [this.position.step, this.position.ranks],
      weights: [weights.hex(), ...this.variables.keys()],
    });
  }

  restore({ folder, data, position, tensors, frozen }: Resumed): void {
    if (data !== this.objective.fingerprint) {
      throw new Error(
        `Cannot resume from ${folder}: it was trained on other data. Give the same data, or load the model and fit it anew.`,
      );
    }
    const { all } = this.model.parameters;
    for (const [name, { trainable }] of all) {
      if (trainable ? frozen.has(name) : tensors.has(`latest.${name}`)) {
        throw new Error(
          `Cannot resume from ${folder}: "${name}" was ${trainable ? 'frozen' : 'trained'} in that run. Set its trainable to ${!trainable}, or start a new run.`,
        );
      }
    }
    const entries = [...all].flatMap(([name, variable]) =>
      (variable.trainable ? ['latest', 'best', 'mean', 'square'] : ['latest']).flatMap((part) => {
        const saved = variable.trainable ? tensors.get(`${part}.${name}`) : frozen.get(name);
        // Runs from before pairs of texts lack their one weight, and never touch it.
        const required = name !== 'secondSegment' && (part === 'latest' || (part === 'best' && position.best));
        if (saved ? !tf.util.arraysEqual(saved.shape, variable.shape) : required) {
          throw new Error(`Cannot resume from ${folder}: its training state does not fit the parameter "${name}".`);
        }
        return saved ? [{ part, name, variable, saved }] : [];
      }),
    );
    for (const { part, name, variable, saved } of entries) {
      const tensor = tensorOf(saved);
      if (part === 'best') this.best.set(name, tensor);
      else if (part !== 'latest') this.optimizer.moments.set(`${part}.${name}`, tensor);
      else {
        variable.assign(tensor);
        tensor.dispose();
      }
    }
    this.position = position;
  }

  dispose(): void {
    this.progress?.clear();
    this.optimizer.dispose();
    tf.dispose([...this.best.values()]);
  }
}
