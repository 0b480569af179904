/** What a recommender reads of its events besides their items: when they were, and of which type. */
import { gapClass, gapClasses } from '../data/gaps';
import { basketEnd } from '../data/interactions/baskets';
import type { Details } from '../data/interactions/details';
import { Random } from '../data/random';
import * as tf from '../kernels/tf';
import type { Parameters } from '../layers/parameters';
import { gatherRows } from '../ops/rows';
import type { ForwardOptions } from './transformer';

export interface SignalOptions {
  /** Whether gaps between events, and to the moment of the request, are inputs. 'attention' gives them only to HSTU's bias. */
  time?: boolean | 'attention';
  /** The types of event to tell apart, such as `data.eventTypes`. */
  eventTypes?: readonly string[];
}

/** One input of the model, as a part of a history. It may go one place past the end, for the item that is wanted. */
export interface Stretch {
  input: Int32Array;
  details?: Details;
  /** The place in the history of its first token. */
  start: number;
  /** Each token's place, if baskets were shuffled. */
  places?: Int32Array;
  /** In training: decides what is withheld. */
  seed?: number;
}

/** Training withholds each kind of input this often, so that the model also serves requests that lack it. */
const withheld = 0.1;

export class EventSignals {
  private readonly gaps?: tf.Variable;
  private readonly waits?: tf.Variable;
  private readonly types?: tf.Variable;
  private readonly typeIndex: Map<string | undefined, number>;

  /** @param maskToken Its type is hidden, as its item is. */
  constructor(
    parameters: Parameters,
    private readonly options: SignalOptions,
    dim: number,
    causal: boolean,
    private readonly maskToken: number,
  ) {
    const { time, eventTypes = [] } = options;
    const table = (name: string, rows: number) => parameters.add(name, [rows, dim], { fill: 0 });
    if (time === true) this.gaps = table('gaps', gapClasses);
    // A bidirectional model has the wait as the gap before its mask.
    if (time === true && causal) this.waits = table('waits', gapClasses);
    if (eventTypes.length > 0) this.types = table('eventTypes', eventTypes.length);
    this.typeIndex = new Map(eventTypes.map((type, index) => [type, index]));
  }

  get readsTimes(): boolean {
    return Boolean(this.options.time);
  }

  get readsTypes(): boolean {
    return this.types !== undefined;
  }

  /** @param baskets Whether a token predicts the next basket, and not the next event. */
  inputs(stretches: readonly Stretch[], baskets: boolean): Pick<ForwardOptions, 'added' | 'times'> {
    const length = stretches.reduce((most, { input }) => Math.max(most, input.length), 0);
    const rows = stretches.reduce((sum, { input }) => sum + input.length, 0);
    const [gaps, waits, types] = [0, 1, 2].map(() => new Int32Array(rows));
    const [at, asked] = [0, 1].map(() => new Int32Array(stretches.length * length).fill(-1));
    let row = 0;
    for (const [sequence, { input, details = {}, start, places, seed }] of stretches.entries()) {
      const random = seed === undefined ? undefined : new Random(seed);
      const given = <T>(value: T) => (random && random.uniform() < withheld ? undefined : value);
      const [times, ownTypes] = [given(details.times), given(details.types)];
      const timeAt = (place: number) => (times && (place < times.length ? times[place] : details.now)) ?? NaN;
      let origin = NaN;
      const sinceOrigin = (time: number) =>
        Number.isNaN(time - origin) ? -1 : Math.min(2 ** 31 - 1, Math.max(0, (time - origin) / 1000));
      for (let i = 0, next = 0; i < input.length; i++, row++) {
        const place = start + i;
        if (next <= place) next = baskets && times ? basketEnd(times, place) : place + 1;
        const [own, wanted] = [timeAt(place), given(timeAt(next)) ?? NaN];
        if (Number.isNaN(origin)) origin = own;
        gaps[row] = gapClass((own - timeAt(place - 1)) / 1000);
        waits[row] = gapClass((wanted - own) / 1000);
        types[row] =
          input[i] === this.maskToken ? -1 : (this.typeIndex.get(given(ownTypes?.[places?.[i] ?? place])) ?? -1);
        at[sequence * length + i] = sinceOrigin(own);
        asked[sequence * length + i] = sinceOrigin(wanted);
      }
    }
    const ids = [gaps, waits, types];
    const parts = [this.gaps, this.waits, this.types].flatMap((table, i) => (table ? gatherRows(table, ids[i]) : []));
    const slots = (values: Int32Array) => tf.tensor2d(values, [stretches.length, length], 'int32');
    return {
      added: parts.length > 0 ? parts.reduce((sum, part) => tf.add(sum, part)) : undefined,
      times: this.options.time ? { at: slots(at), asked: slots(asked) } : undefined,
    };
  }
}
