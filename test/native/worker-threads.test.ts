import { execFile } from 'node:child_process';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { expect, it } from 'vitest';
import { describeNative } from '../support/backends';

describeNative('worker threads', () => {
  it('train side by side as one does alone, while another is terminated in a kernel', async () => {
    const env = { ...process.env, LONGSPAN_THREADS: '2' };
    const { stdout } = await promisify(execFile)(process.execPath, [join(__dirname, 'worker-threads.cjs')], { env });
    const { terminated, results, alone } = JSON.parse(stdout);
    expect([terminated, alone.backend]).toEqual([1, 'native']);
    expect(alone.losses[3]).toBeLessThan(alone.losses[0]);
    expect(results).toEqual([alone, alone]);
  });
});
