import { getPriority, setPriority } from 'node:os'
import { parentPort, workerData } from 'node:worker_threads'
import { connect } from '../../store/database.js'
import { CONNECTIONS, computeRank, type RankOrder } from './computation.js'

// Jobs go first when cores are short. Only on Linux does this leave the other threads as they are.
if (process.platform === 'linux') setPriority(Math.min(19, getPriority() + 5))

const { url, order } = workerData as { url: string; order: RankOrder }
const sql = connect(url, CONNECTIONS)
const counts = await computeRank(sql, order)
await sql.end()
parentPort?.postMessage(counts)
