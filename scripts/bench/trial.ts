/** At this scale a benchmark only shows that it still runs, within seconds. Its figures mean nothing. */
export const TRIAL_SCALE = 0.002

export const isTrial = (scale: number): boolean => scale <= TRIAL_SCALE
