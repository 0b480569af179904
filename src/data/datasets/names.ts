/** The data sets that can be downloaded. They stand apart so that the command's help loads nothing else. */
export const DATASET_NAMES = ['ml-100k', 'ml-1m', 'ml-25m', 'ml-latest-small'] as const;

export type DatasetName = (typeof DATASET_NAMES)[number];
