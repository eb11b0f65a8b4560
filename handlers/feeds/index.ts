import type { Feed } from '../../src/doors/feed/feed.js'
import { missed } from './missed.js'
import { network } from './network.js'
import { popular } from './popular.js'

/** Every feed that `dvm.feeds` can name. */
export const feeds: readonly Feed[] = [missed, popular, network]
