import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { betweenRests, Decoder } from '../../src/inference/decoder';
import { Pace } from '../../src/inference/pace';
import { checkTensors, own } from '../api/support';
import { expectClose } from '../support/reference';
import { createModel, tokens } from './support';

checkTensors();

const usualWork = betweenRests.work;
beforeAll(() => void Object.assign(betweenRests, { work: 2e8 }));
afterAll(() => void Object.assign(betweenRests, { work: usualWork }));

// Wide enough that a prompt of this length is read in several chunks.
const wide = { dim: 64, ffnDim: 2048, layers: 2, positions: 'rotary', maxLength: 4096 };
const [long, short] = [tokens(2000), tokens(70, 1)];

describe('a paced read', () => {
  it.each([
    ['dense', {}],
    ['post-norm', { normPlacement: 'post', positions: 'learned' }],
    ['reversible', { reversible: true }],
    ['sparse', { attention: { type: 'stem', lookahead: true } }],
  ])('gives what one pass does, and the same cache, when %s', async (_, options) => {
    const { network } = createModel({ ...wide, ...options });
    const [paced, whole] = [0, 1].map(() => own(new Decoder(network, [0, 0, 0])));
    const reports = [];
    const pace = new Pace(
      () => false,
      ({ read }) => reports.push(read),
    );
    const prompts = [short, long.slice(0, 950), []];
    expectClose(await paced.next(prompts, {}, pace), await whole.next(prompts), 2e-4);
    expectClose(await paced.next([[1], [2], [3]]), await whole.next([[1], [2], [3]]), 2e-4);
    expect(reports.length).toBeGreaterThan(1);
    expect(reports).toEqual(reports.toSorted((a, b) => a - b));
  });

  it('lets a timer fire, and reports all the tokens in the end', async () => {
    let [fired, firedAt, last] = [false, undefined, undefined];
    setTimeout(() => {
      fired = true;
    });
    const onProgress = (progress) => {
      if (fired) firedAt ??= progress.read;
      last = progress;
    };
    await createModel(wide).generate(long, { maxTokens: 1, onProgress });
    expect(firedAt).toBeLessThan(long.length);
    expect(last).toEqual({ read: long.length, total: long.length });
  });

  it.each([false, true])('stops at the rest after its signal, and frees everything (draft: %s)', async (drafted) => {
    const controller = new AbortController();
    let rests = 0;
    const onProgress = () => ++rests === 3 && controller.abort();
    const draft = drafted ? createModel({ positions: 'rotary' }) : undefined;
    const result = await createModel(wide).generate(long, { signal: controller.signal, onProgress, draft });
    expect(result).toMatchObject({ ids: [], stopped: 'aborted' });
    expect(rests).toBe(3);
  });
});
