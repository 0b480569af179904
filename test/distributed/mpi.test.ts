import { existsSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, it } from 'vitest';
import { readLaunch } from '../../src/data/launch';
import { columns, ratings, tiny, workspace } from '../cli/support';
import { describeNeeding } from '../support/needs';
import { expectClose } from '../support/reference';
import { hasMpi, mpirun } from './mpirun';

const { folder, json, launch, read, succeed, write } = workspace();
const [cases, faults] = ['cases.cjs', 'faults.cjs'].map((name) => join(__dirname, name));

async function resultsOf(name, ranks, through?) {
  await succeed(name, { script: cases, through });
  return Array.from({ length: ranks }, (_, rank) => JSON.parse(read(`${name}-${rank}.json`)));
}

describeNeeding('mpirun', !hasMpi && 'install openmpi-bin and mpich', () => {
  let single = {};
  beforeAll(async () => {
    [single] = await resultsOf('single', 1);
  });

  describe.each([
    ['Open MPI', 2],
    ['MPICH', 3],
  ])('%s with %i ranks', (family, ranks) => {
    const name = `ranks${ranks}`;
    let all = [];
    beforeAll(async () => {
      all = await resultsOf(name, ranks, mpirun(family, ranks));
    });

    it('trains and evaluates as one process does with the whole batch', () => {
      for (const [task, expected] of Object.entries(single.training)) {
        const { weights, losses, metrics } = all[0].training[task];
        const gap = Math.max(...expected.weights.map((weight, i) => Math.abs(weight - weights[i])));
        if (process.env.LONGSPAN_TEST_VERBOSE) console.log(`${family}, ${task}: weights within ${gap}`);
        expect.soft(gap, task).toBeLessThan(1e-5);
        expectClose(losses, expected.losses, 1e-5, task);
        const near = (figure) => (typeof figure === 'number' ? expect.closeTo(figure, 4) : figure);
        const nearAll = (some) => Object.fromEntries(Object.entries(some).map(([key, figure]) => [key, near(figure)]));
        expect.soft(metrics, task).toEqual(expected.metrics.map(nearAll));
      }
    });

    it('leaves every rank with the same bits, with dropout too', () => {
      for (const { training, dropout } of all) expect([training, dropout]).toEqual([all[0].training, all[0].dropout]);
    });

    it('refuses ranks that start differently', () => {
      const causes = ['model options', 'options', 'data'];
      const expected = causes.map((cause) => expect.stringContaining(`Ranks 0 and 1 have different ${cause}`));
      for (const { refusals } of all) expect(refusals).toEqual(expected);
    });

    it('stops all when one is interrupted, and writes from rank 0 alone', () => {
      for (const { interrupted, reloaded } of all)
        expect([interrupted, reloaded]).toEqual([{ steps: 2, stopped: 'aborted', leaked: 0 }, 'SASRec']);
      const written = readdirSync(folder).filter((file) => file.startsWith(name) && !file.endsWith('.json'));
      expect(written).toEqual([`${name}-model-0`, `${name}-run-0`]);
    });

    it('runs one block of Star Attention on each rank, and generates what one process does', () => {
      const block = 24 / ranks;
      for (const [rank, { star }] of all.entries())
        expect(star).toEqual({ ...single.star, blocksRead: rank === 0 ? block : 2 * block });
      expect(new Set(single.star.greedy.ids).size).toBeGreaterThan(1);
      expect(single.star.stopped.at(-1)).toBe('aborted');
    });
  });

  const under = (family) => ({ script: faults, through: mpirun(family) });

  it('ends the job when a rank leaves early or dies, and resumes to the same bits', async () => {
    const absence = await launch('whole absence', under('MPICH')).done;
    expect(absence.code).not.toBe(0);
    expect(absence.stderr).toContain('Rank 0 has come to evaluating on 40 users, but rank 1 to the end of its program');

    const { code, stdout } = await launch('cut death', under('Open MPI')).done;
    expect(code).not.toBe(0);
    expect(stdout).not.toContain('steps');
    expect(JSON.parse(read('cut/config.json')).run.position).toMatchObject({ step: 4, ranks: 2 });
    expect((await succeed('cut resume', under('MPICH'))).stdout).toBe('10 steps on 2 ranks\n');
    expect(read('cut/training.safetensors')).toEqual(read('whole/training.safetensors'));
  });

  // Open MPI's launcher is a PMIx server, as srun is. Its own variables give way to Slurm's.
  it('joins ranks that only PMIx and Slurm describe', async () => {
    const asSlurm = 'env -u OMPI_COMM_WORLD_SIZE SLURM_STEP_NUM_TASKS=2 SLURM_STEP_TASKS_PER_NODE=2'.split(' ');
    const { stdout } = await succeed('slurm whole', { script: faults, through: [...mpirun('Open MPI'), ...asSlurm] });
    expect(stdout).toBe('10 steps on 2 ranks\n');
  });

  it('ends the job on an error of one rank, and shows it', async () => {
    const { code, stderr } = await launch('failed error', under('MPICH')).done;
    expect(code).not.toBe(0);
    expect(stderr).toContain('The callback failed.');
  });

  it('runs the same command, speaks once, saves on Ctrl-C, and resumes without mpirun', async () => {
    write('log.csv', ratings());
    const args = `train rec log.csv ${columns} ${tiny} --batch-size 8 --epochs 100000 --set patience=0 --json`;
    const { child, done, said } = launch(args, { through: mpirun('MPICH') });
    await said(/epoch 1 /);
    child.kill('SIGINT');
    const { stdout, stderr } = await done;
    const reports = stdout.split('\n').filter((line) => line.startsWith('{'));
    expect(reports.map((line) => JSON.parse(line).stopped)).toEqual(['aborted']);
    expect(stderr.match(/^(Ranks: 2|epoch 1 )/gm)).toEqual(['Ranks: 2', 'epoch 1 ']);
    expect(existsSync(join(folder, 'runs/rec-2'))).toBe(false);

    // 60 users in batches of 16.
    const epochs = JSON.parse(reports[0]).epochs.length + 1;
    expect((await json(`train rec --resume runs/rec-1 --epochs ${epochs}`)).steps).toBe(4 * epochs);
  });
});

it('names the fix when the MPI library is missing', async () => {
  const env = { PMI_RANK: '1', PMI_SIZE: '2', LONGSPAN_MPI_LIBRARY: join(folder, 'libmpi.so') };
  const { code, stderr } = await launch(`train rec ${tiny} --out none`, { env }).done;
  expect(code).toBe(1);
  expect(stderr).toMatch(/^error: on rank 1: Cannot run under mpirun: .* Set LONGSPAN_MPI_LIBRARY to its path\.\n$/);
});

it("reads Slurm's variables, and warns of tasks that cannot find each other", async () => {
  const env = { SLURM_STEP_NUM_TASKS: '7', SLURM_STEP_TASKS_PER_NODE: '2(x3),1', SLURM_NODEID: '2' };
  expect(readLaunch({ ...env, PMIX_RANK: '5' })).toEqual({ family: 'PMIx', rank: 5, size: 7, localSize: 2 });
  expect(readLaunch({ ...env, PMIX_RANK: '6', SLURM_NODEID: '3' }).localSize).toBe(1);
  expect((await succeed(`train rec ${tiny} --epochs 1 --out stray`, { env })).stderr).toContain('srun --mpi=pmix');
});
