// A process of its own that serves a corpus twice, with NIP-77 and without, in pages of 500.
import { createReadStream } from 'node:fs'
import { createInterface } from 'node:readline'
import { startRelay } from '../../test/support/relay.js'

const events = []
for await (const line of createInterface(createReadStream(process.argv[2]))) events.push(JSON.parse(line))
const negentropy = await startRelay({ events, cap: 500, record: false, negentropy: 'real' })
const windows = await startRelay({ events, cap: 500, record: false })
// Each sorts its events at the first query.
for (const relay of [negentropy, windows]) relay.find({ limit: 1 })
process.send?.({ negentropy: negentropy.url, windows: windows.url })
process.on('disconnect', () => process.exit())
