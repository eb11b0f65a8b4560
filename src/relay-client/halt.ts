/** Ends a sync before its time. All that was not shown to be whole becomes a gap, with this message as its reason. */
export class Halt extends Error {
  override name = 'Halt'

  /** `restSeconds` is set when the relay is the cause: the least time for which the loop should leave it alone. */
  constructor(
    message: string,
    readonly restSeconds?: number,
  ) {
    super(message)
  }
}
