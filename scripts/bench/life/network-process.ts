// The simulated network, in a process of its own. Each message names a method, and is answered with its result.
import { Network } from './network.js'

const network = new Network()
process.on('disconnect', () => process.exit())
process.on('message', async ([method, argument]) => process.send?.([await network[method](argument)]))
