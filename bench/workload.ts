/** What a workload is made of. bench/workloads/index.ts lists them. */

export interface Measurement {
  /** Each timed run, without the warm-up. */
  seconds: number[];
  /** Further columns for the table, by heading. */
  notes?: Record<string, string | number>;
  /** The seconds that each of the peer's forms took on a sample of the work. */
  trials?: Record<string, number>;
}

/** Runs in a fresh Node process, on the backend that `--backend` names. Its times must include waiting for the device. */
export interface NodeContender {
  name: string;
  measure(): Promise<Measurement>;
}

/** Runs `measure(**parameters)` of bench/peer/SCRIPT.py in a fresh Python process. */
export interface PeerContender {
  name: string;
  script: string;
  /** Whether the script has `try_forms(**parameters)`, which times its forms. `measure` then gets the fastest `form`. */
  hasForms?: boolean;
  parameters(): object | Promise<object>;
}

export type Contender = NodeContender | PeerContender;

/** One table of the report. */
export interface Comparison {
  title: string;
  contenders: Contender[];
  /** The names of the contenders that speeds are given relative to. */
  baselines?: string[];
}

/**
 * Every process calls this to find its contender, so it must be cheap and always give the same list. Data and tensors
 * belong in `measure` and `parameters`.
 * @param quick Asks for tiny sizes, which only show that the workload runs.
 */
export type Workload = (quick: boolean) => Comparison[];

/** Resident memory in bytes. */
export interface Memory {
  /** With the libraries loaded, before the contender began. */
  startBytes: number;
  peakBytes: number;
}
