import { describe, it } from 'vitest';

/**
 * A suite that needs what a machine may lack. It is then skipped with a printed reason, except under CI, where it fails.
 * @param missing How to get what is lacking, if anything is.
 */
export function describeNeeding(name, missing, body) {
  if (!missing) return describe(name, body);
  describe(name, () => {
    if (process.env.CI) {
      it('has what it needs', () => {
        throw new Error(`This suite is required under CI: ${missing}.`);
      });
    } else {
      // The test runner hides console output from a file whose tests are all skipped.
      process.stderr.write(`Skipping "${name}": ${missing}.\n`);
      it.skip(missing, () => {});
    }
  });
}
