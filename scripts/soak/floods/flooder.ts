// The strangers' process. It runs at the lowest priority, since real strangers do not use the bot's processors.
import { once } from 'node:events'
import { setPriority } from 'node:os'
import { FLOODS, type FloodName, type Target } from './floods.js'

process.on('disconnect', () => process.exit())
const [target, names]: [Target, FloodName[]] = JSON.parse(process.argv[2])
const floods = await Promise.all(names.map((name) => FLOODS[name](target)))
process.send?.('ready')
await once(process, 'message')
setPriority(19)
process.on('message', () => process.send?.(Object.assign({}, ...floods.map((flood) => flood.facts?.()))))
await Promise.all(floods.map((flood) => flood.start()))
process.send?.('sent')
