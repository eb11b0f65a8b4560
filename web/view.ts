import type { BotStatus } from '../src/shapes/bot-status.js'

/** One page. It is built once for each visit, and then told to refresh now and then. */
export interface View {
  title: string
  root: HTMLElement
  refresh(status: BotStatus): Promise<void>
}

export interface Visit {
  query: URLSearchParams
  /** Asks for a refresh now. With `query`, that is first put into the address, so the link can be shared. */
  update(query?: Record<string, string>): void
}
