import { setImmediate } from 'node:timers/promises'

/**
 * Turns single calls into batches, one batch at a time. A lone call runs at once; those that come meanwhile go together
 * next, and so share a round trip and a commit. `work` gives one outcome for each item, in order. With
 * `gathers`, each batch first waits for the other sockets that are ready, where calls come from many of them at once.
 */
export function batched<Item, Outcome>(
  size: number,
  work: (items: Item[]) => Promise<Outcome[]>,
  { gathers = false } = {},
): (item: Item) => Promise<Outcome> {
  const waiting: { item: Item; resolve(outcome: Outcome): void; reject(error: unknown): void }[] = []
  let isWorking = false

  const drain = async (): Promise<void> => {
    isWorking = true
    while (waiting.length > 0) {
      if (gathers) await setImmediate()
      const batch = waiting.splice(0, size)
      try {
        const outcomes = await work(batch.map(({ item }) => item))
        for (const [index, outcome] of outcomes.entries()) batch[index]?.resolve(outcome)
      } catch (error) {
        for (const { reject } of batch) reject(error)
      }
    }
    isWorking = false
  }

  return (item) =>
    new Promise((resolve, reject) => {
      waiting.push({ item, resolve, reject })
      if (!isWorking) void drain()
    })
}
